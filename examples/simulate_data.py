"""Write the simulated reports in town/ and hospitals/. It uses SciPy, and nothing of episweep.

python examples/simulate_data.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

# Each region's people, and its R on days 0, 70 and 130. In between, R changes evenly.
HOSPITAL_REGIONS = {
    "North": (4_000_000, [1.15, 1.1, 1.3]),
    "South": (6_000_000, [1.3, 1.2, 0.9]),
    "Coast": (1_000_000, [1.2, 1.15, 1.15]),
}
FIRST_SATURDAY = pd.Timestamp("2024-09-07")
REPORTING_DELAY = [0.75, 0.2, 0.05]  # the chance that an admission is reported after so many weeks


def infections(population, infectious, infectious_days, reproduction_number, days):
    """Return each day's new infections in an SIR epidemic."""

    def rates(t, state):
        susceptible, infected = state
        new = reproduction_number(t) / infectious_days * susceptible * infected / population
        return [-new, new - infected / infectious_days]

    start = [population - infectious, infectious]
    susceptible, _ = solve_ivp(rates, (0, days), start, t_eval=range(days + 1), rtol=1e-9).y
    return -np.diff(susceptible)


def town_cases():
    """R0 is 2, people are infectious for 5 days, and one infection in five is reported."""
    expected = 0.2 * infections(50_000, 20, 5, lambda t: 2, 120)[:70]
    cases = np.random.RandomState(1).poisson(expected)
    return pd.DataFrame({"date": pd.date_range("2024-01-02", periods=70), "new_cases": cases})


def weekly_admissions(population, numbers, rng):
    """People are infectious for 4 days, and one in a hundred is admitted."""
    daily = infections(
        population, population / 5000, 4, lambda t: np.interp(t, [0, 70, 130], numbers), 18 * 7
    )
    expected = 0.01 * daily.reshape(-1, 7).sum(axis=1)
    return rng.poisson(expected * rng.gamma(200, 1 / 200, len(expected)))


def hospital_versions():
    """A week ends on Saturday. Its count is published on the next three Wednesdays."""
    rng = np.random.RandomState(1)
    rows = []
    for region, (population, numbers) in HOSPITAL_REGIONS.items():
        for week, admitted in enumerate(weekly_admissions(population, numbers, rng), 1):
            saturday = FIRST_SATURDAY + pd.Timedelta(weeks=week)
            known = np.cumsum(rng.multinomial(admitted, REPORTING_DELAY))
            for delay, count in enumerate(known):
                wednesday = saturday + pd.Timedelta(weeks=delay, days=4)
                rows.append((wednesday, saturday, region, population, count))
    columns = ["as_of", "date", "region", "population", "new_admissions"]
    table = pd.DataFrame(rows, columns=columns).sort_values(columns)
    return table[table.as_of <= "2025-01-15"]


def main(folder):
    town = town_cases()
    tables = {
        "town/cases.csv": town.head(28),
        "town/later.csv": town,
        "hospitals/admissions.csv": hospital_versions(),
    }
    for name, table in tables.items():
        (folder / name).parent.mkdir(exist_ok=True)
        table.to_csv(folder / name, index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
