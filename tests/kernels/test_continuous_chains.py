"""By default, a stochastic study is the continuous-time Markov chain of its rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import episweep
from tests.studies.chance import FIRST, ILL, PEOPLE, I, S, ill, kernel_of, outbreak, ward
from tests.studies.exact_chains import errors_apart, final_sizes, gillespie
from tests.support import repeats

pytestmark = pytest.mark.slow


def chain(initial, transitions, horizon, population=1000, **model):
    keys = {
        "compartments": list(initial),
        "parameters": ["unused"],
        "initial": initial,
        "transitions": transitions,
        "observe": {"nothing": "0"},
    }
    return {
        "model": keys | model,
        "start": 0,
        "horizon": horizon,
        "stochastic": {"runs": 10},
        "parameters": {"unused": 0},
        "regions": [{"code": "A", "population": population}],
    }


def epidemics(study, runs, **values):
    kernel = kernel_of(study)
    points = kernel.lattice.point(0) | values | {"run": np.arange(runs)}
    return kernel.trace(points, kernel.study.horizon)


def flow(source, target, rate, **more):
    ends = {key: end for key, end in (("from", source), ("to", target)) if end}
    return ends | {"rate": rate} | more


def birth_and_death(first, births, deaths, arrivals=0, **model):
    flows = [flow(None, "X", "births * X + arrivals"), flow("X", None, "deaths * X")]
    values = {"first": first, "births": births, "deaths": deaths, "arrivals": arrivals}
    study = chain({"X": "first"}, flows, 50, parameters=list(values), **model)
    return study | {"parameters": values}


def dimers(monomers, joining, parting, **model):
    free = f"({monomers} - 2 * X)"
    flows = [
        flow(None, "X", f"{joining} * {free} * ({free} - 1) / 2"),
        flow("X", None, f"{parting} * X"),
    ]
    return chain({"X": 0}, flows, 50, **model)


def reset(time, value):
    return [{"at": time, "from": "X", "amount": "X"}, {"at": time, "to": "X", "amount": value}]


SBML = {
    1: birth_and_death(100, 0.1, 0.11),
    3: birth_and_death(100, 1, 1.1),
    4: birth_and_death(10, 0.1, 0.11),
    5: birth_and_death(10_000, 0.1, 0.11),
    20: birth_and_death(0, 0, 0.1, 1),
    21: birth_and_death(0, 0, 0.1, 10),
    23: birth_and_death(0, 0, 0.1, 1000),
    28: birth_and_death(0, 0, 0.1, 1, events=reset(24.999999, 50)),
    29: birth_and_death(0, 0, 0.1, 1, events=reset(22.5, 20)),
    30: dimers(100, 0.001, 0.01),
    31: dimers(1000, 0.0002, 0.004),
    32: dimers(100, 0.001, 0.01, events=reset(24.999999, 0)),
}


@pytest.mark.parametrize("case", repeats(SBML, always=[1, 4, 5, 23, 29, 31]))
def test_the_sbml_stochastic_test_suite(case, data):
    """The suite's limits, which a right simulator misses now and then by chance, are halved for
    sixteen times its runs. Case 3 has so heavy a tail that its later variances are left out."""
    exact = pd.read_csv(data / "sbml-stochastic-results.csv").query("case == @case and sd > 0")
    counts = epidemics(SBML[case], 160_000)["X"][exact.time]
    mean_errors = (counts.mean(axis=1) - exact["mean"]) / exact.sd * 10_000**0.5
    variance_errors = (counts.var(axis=1, ddof=1) / exact.sd**2 - 1) * 5000**0.5
    assert mean_errors.abs().max() < 3 / 2
    assert variance_errors[exact.time <= (15 if case == 3 else 50)].abs().max() < 5 / 2


@pytest.mark.parametrize(
    ("people", "r0", "first"), [(50, 1.5, 1), (1000, 0.9, 1), (1000, 1.5, 1), (5000, 3, 50)]
)
def test_final_sizes_have_their_exact_distribution(people, r0, first):
    initial = {"S": "N - first", "I": "first", "R": 0}
    study = outbreak(
        {"initial": initial, "parameters": ["R0", "first"]},
        runs=40_000,
        stochastic={"runs": 40_000},
        horizon=600,
        parameters={"R0": r0, "first": first},
        regions=[{"code": "A", "population": people}],
    )
    sizes = episweep.run(study)["A"]["size"].values.astype(int)
    found = np.bincount(sizes, minlength=people + 1).cumsum() / len(sizes)
    # Kolmogorov's distance, which chance passes once in a thousand times.
    assert np.abs(found - final_sizes(people, r0, first).cumsum()).max() < 1.95 / 200


def test_stages_do_not_lengthen_the_stay():
    """The chances are those of 40,000 runs of Sellke's construction."""
    transitions = [flow("S", "I", "R0 / 2 * S * I / N"), flow("I", "R", "I / 2")]
    study = outbreak(
        {"stages": {"I": 5}, "transitions": transitions},
        stochastic={"runs": 20_000},
        horizon=300,
        parameters={"R0": [0.9, 1.5]},
        regions=[{"code": "A", "population": 1000}],
    )
    table = episweep.run(study).query(outcome="size", by="R0", where="size >= 200")
    assert table.chance[0] < 0.0012
    assert table.chance[1] == pytest.approx(0.503, abs=0.013)


def random_model(seed):
    """An epidemic with a chain of compartments, and rates from 0.01 to 30 a day."""
    rng = np.random.default_rng(seed)
    progress, waning, detour = 10 ** rng.uniform(-2, np.log10(30), 3)
    recovery = 10 ** rng.uniform(-1, 1)
    beta = recovery * rng.uniform(1.2, 3)
    people = int(10 ** rng.uniform(2.5, 3.3))
    flows = [
        flow("S", "E", f"{beta} * S * I / N"),
        flow("E", "I", f"{progress} * E"),
        flow("E", "R", f"{detour * progress / 30} * E"),
        flow("I", "R", f"{recovery} * I"),
        flow("R", "S", f"{waning} * R"),
    ]
    moves = [[-1, 1, 0, 0], [0, -1, 1, 0], [0, -1, 0, 1], [0, 0, -1, 1], [1, 0, 0, -1]]

    def rates(state, _):
        s, e, i, r = state.T
        exits = [progress * e, detour * progress / 30 * e, recovery * i, waning * r]
        return np.column_stack([beta * s * i / people, *exits])

    initial = {"S": people - 40, "E": 20, "I": 20, "R": 0}
    return chain(initial, flows, max(2, round(4 / recovery)), people), moves, rates


@pytest.mark.parametrize("seed", repeats(range(12), always=[0, 1]))
def test_random_models_agree_with_an_exact_simulation(seed):
    study, moves, rates = random_model(seed)
    days = [study["horizon"] // 2, study["horizon"]]
    exact = gillespie(list(study["model"]["initial"].values()), moves, rates, days, 3000)
    path = epidemics(study, 20_000)
    ours = np.stack([path[name][days] for name in "SEIR"], axis=1)
    assert errors_apart(ours, exact.swapaxes(1, 2)).max() < 4


def test_strata_a_tally_and_a_switch_agree_with_an_exact_simulation():
    contacts, size = np.array([[3.0, 1.0], [0.5, 2.0]]), np.array([400, 800])
    study = chain(
        {"S": "size - 10", "I": 10, "R": 0, "C": 0},
        [
            flow("S", "I", "(0.3 if t >= 4.3 else 1) * 0.4 * S * (M @ (I / size))", tally="C"),
            flow("I", "R", "I * 0.25"),
        ],
        8,
        1200,
        strata={"age": ["young", "old"], "fate": ["well", "ill"]},
        compartments={"S": ["age"], "I": ["age"], "R": ["age", "fate"], "C": []},
        inputs={"M": ["age", "age"], "size": ["age"]},
    ) | {"inputs": {"M": contacts.tolist(), "size": size.tolist()}}

    def rates(state, t):
        force = np.where(t >= 4.3, 0.3, 1)[:, None] * 0.4 * (state[:, 2:4] / size) @ contacts.T
        return np.hstack([force * state[:, :2], state[:, 2:4] * 0.5])

    moves = [[-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]]
    exact = gillespie(
        [390, 790, 10, 10], moves, rates, [4, 8], 4000, bound=lambda x: rates(x, x[:, 0] * 0).sum(1)
    )
    path = epidemics(study, 20_000)
    ours = np.concatenate([path["S"], path["I"]], axis=2)[[4, 8]]
    assert errors_apart(ours.swapaxes(1, 2), exact.swapaxes(1, 2)).max() < 4
    assert np.array_equal(path["C"], 1180 - path["S"].sum(axis=2))
    assert np.all(path["S"] + path["I"] + path["R"].sum(axis=3) == size)
    assert errors_apart(*np.moveaxis(path["R"][8, :, 0], -1, 0)).max() < 4


@pytest.mark.parametrize("size", [3, 300_000])
def test_rates_that_change_within_a_day(size):
    """Arrivals with a daily rhythm, and deaths that speed up, leave a Poisson number."""
    flows = [flow(None, "X", "size * (1 + sin(6.283185307179586 * t))"), flow("X", None, "t * X")]
    study = chain({"X": 0}, flows, 3, parameters=["size"]) | {"parameters": {"size": size}}

    def slope(t, mean):
        return size * (1 + np.sin(2 * np.pi * t)) - t * mean

    means = integrate.solve_ivp(slope, (0, 3), [0], t_eval=[1, 2, 3], rtol=1e-10, atol=1e-10).y[0]
    counts = epidemics(study, 5000)["X"][1:]
    assert np.abs((counts.mean(axis=1) - means) / np.sqrt(means / 5000)).max() < 4
    np.testing.assert_allclose(counts.var(axis=1), means, rtol=4 * np.sqrt(2.5 / 5000))


@pytest.mark.parametrize("arrivals", ["900 if X < 400 else 100", "30 * (20 - X) + 0 * Y"])
def test_a_count_that_is_held_at_a_threshold_or_a_capacity(arrivals):
    """Y keeps the chain busy, so that it would rather leap."""
    flows = [flow(None, "X", arrivals), flow("X", None, "X"), flow(None, "Y", 20_000)]
    counts = epidemics(chain({"X": 0, "Y": 0}, flows, 2), 4000)["X"][2]
    numbers = np.arange(500)
    rates = np.where(numbers < 400, 900, 100) if "if" in arrivals else 30 * (20 - numbers).clip(0)
    with np.errstate(divide="ignore"):
        log_weights = np.append(0, np.log(rates[:-1] / numbers[1:]).cumsum())
    stationary = np.exp(log_weights - log_weights.max())
    drawn = np.random.default_rng(0).choice(500, 100_000, p=stationary / stationary.sum())
    assert errors_apart(counts, drawn).max() < 4


@pytest.mark.parametrize("left", ["(V + W < 600)", "min(1, max(0, 600 - V - W))"])
def test_a_stock_runs_out_exactly(left):
    flows = [flow("S", name, f"0.05 * S * {left}") for name in "VW"]
    path = epidemics(chain({"S": 100_000, "V": 0, "W": 0}, flows, 2), 1000)
    assert np.all(path["V"][2] + path["W"][2] == 600)
    assert path["V"][2].mean() == pytest.approx(300, abs=4 * (150 / 1000) ** 0.5)


def test_a_narrow_range_of_the_state_is_not_leapt_over():
    """C passes through 99 values, and stays a thousandth of a day in each."""
    flows = [flow(None, "C", 1000), flow(None, "D", "100 * (abs(C - 450) < 50)")]
    triggered = epidemics(chain({"C": 0, "D": 0}, flows, 2), 4000)["D"][2]
    assert triggered.mean() == pytest.approx(9.9, abs=4 * (11 / 4000) ** 0.5)


def test_a_few_infected_among_heavy_traffic_die_out_as_they_should():
    """The traffic makes the chain leap while the infected are few. A line of them is a linear
    birth-and-death process, whose chance to have ended is known."""
    flows = [flow(None, "I", "1.5 * I"), flow("I", None, "I"), flow(None, "Y", 100_000)]
    ended = (epidemics(chain({"I": 1, "Y": 0}, flows, 6), 100_000)["I"] == 0).mean(axis=1)
    growth = np.exp(0.5 * np.arange(7))
    np.testing.assert_allclose(ended, (growth - 1) / (1.5 * growth - 1), atol=0.006)


def test_a_block_that_stops_early_has_the_outcomes_of_its_whole_course():
    outcomes = {
        "last": {"last_day": "I > 0"},
        "calm": {"last_day": "I == 0"},
        "end": {"first_day": "I == 0"},
    }
    events = [{"at": 150, "from": "S", "to": "I", "amount": "R0 > 2"}]
    study = outbreak({"outcomes": outcomes, "events": events}, stochastic={"runs": 40})
    cube = episweep.run(study)["ward"]
    for r0 in (0.8, 3):
        infected = epidemics(study, 40, R0=r0)["I"]
        for name, holds in (("last", infected > 0), ("calm", infected == 0)):
            assert np.array_equal(cube[name].sel(R0=r0), 200 - holds[::-1].argmax(axis=0))
    assert cube["last"].sel(R0=3).max() > 150


def exact_ward(beta):
    """-ln L by the forward algorithm, with the exponential of the chain's generator."""
    infects = (S[:, None] - 1 == S) & (I[:, None] + 1 == I)
    recovers = (S[:, None] == S) & (I[:, None] - 1 == I)
    generator = infects * (beta * S * I / PEOPLE)[:, None] + recovers * (0.35 * I)[:, None]
    one_day = linalg.expm(generator - np.diag(generator.sum(axis=1)))
    forward = FIRST
    for report in ILL:
        forward = forward @ one_day * stats.poisson.pmf(report, I + 0.2)
    return -np.log(forward.sum())


def test_a_filter_gives_the_exact_likelihood():
    cube = episweep.run(ward(stochastic={"runs": 100_000}), data=ill())["ward"]
    np.testing.assert_allclose(cube.error, list(map(exact_ward, cube.beta.values)), atol=0.04)


def test_a_filter_finds_the_r0_of_a_large_epidemic():
    def slope(_, y):
        return [-1.5 * y[0] * y[1] / 1e6, 1.5 * y[0] * y[1] / 1e6 - y[1] / 2]

    days = np.arange(31)
    left = integrate.solve_ivp(slope, (0, 30), [1e6 - 5, 5], t_eval=days, rtol=1e-10).y[0]
    noise = {"distribution": "negative-binomial", "dispersion": 100, "values": "new"}
    study = {
        "model": "sir",
        "start": 0,
        "horizon": 30,
        "stochastic": {"runs": 300},
        "loss": {"name": "likelihood", "observables": {"cases": noise}},
        "parameters": {"R0": {"from": 2.6, "to": 3.6, "step": 0.1}, "t_I": 2, "I0": 5},
        "regions": [{"code": "town", "population": 10**6}],
    }
    reports = pd.DataFrame({"day": days[1:], "new_cases": np.round(-np.diff(left))})
    assert episweep.run(study, data=reports).best().R0[0] == 3


def test_a_counter_counts_those_who_move():
    flows = [*outbreak()["model"]["transitions"], flow(None, "C", "I * S * R0 / (4 * N)")]
    initial = {"S": "N - 1", "I": 1, "R": 0, "C": 0}
    model = {"compartments": list(initial), "initial": initial, "transitions": flows}
    path = epidemics(outbreak(model, stochastic={"runs": 9}), 200, R0=3)
    assert np.array_equal(path["C"], 49 - path["S"])

    values = {"R0": 6, "t_I": 4, "I0": 3, "seasonality": 0, "t_peak": 0, "t_R": 1e12}
    path = epidemics(outbreak(stochastic={"runs": 9}, parameters=values) | {"model": "sirs"}, 200)
    assert np.array_equal(path["C"], 47 - path["S"])


def test_a_discrete_chain_has_its_own_r0():
    model = {"infected": ["I"], "parameters": ["r"], "stages": {"I": 5}}
    model["transitions"] = [flow("S", "I", "r / 2 * S * I / N"), flow("I", "R", "I / 2")]
    for discrete, stay in ((False, 2), (True, 5 * 0.5 / (1 - np.exp(-1.25)))):
        study = outbreak(model, stochastic={"discrete": discrete}, parameters={"r": 0.9})
        assert episweep.simulate(study, days=1).R0[0] == pytest.approx(0.9 / 2 * stay)


@pytest.mark.parametrize(
    ("rate", "message"),
    [("5 * (2.5 - X)", r"the rate to X \(`5 \* \(2.5 - X\)`\) turns negative"), ("X * X", "limit")],
)
def test_a_chain_that_cannot_go_on_is_refused(rate, message):
    with pytest.raises(episweep.InputError, match=message):
        episweep.run(chain({"X": 1}, [flow(None, "X", rate)], 20))
