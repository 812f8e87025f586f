"""The whole analysis of `examples/vaccination`, as one process on one core.

    python vaccination.py episweep|numpy|numpy-blocks|jax SAMPLES OUTPUT.json

Each side gives the mean peak under six policies, and Sobol indices with intervals under one. The
peers use SALib. They take the policies' means over its matrix A, and so solve each point once.
"""

import json
import sys
from functools import partial
from itertools import product
from pathlib import Path

STUDY = Path(__file__).resolve().parents[2] / "examples" / "vaccination"
NAMES = ["R0", "t_E", "t_I", "t_H", "t_R", "severe", "I0", "immune", "efficacy"]
POLICIES, CHOSEN = list(product([0, 0.005, 0.01], [0, 30])), (0.005, 30)
PEOPLE, DAYS, STEP = 1e6, 300, 0.5
NUMPY_BLOCK, JAX_BLOCK = 16_384, 4096  # the fastest that were tried


def with_episweep(samples):
    import yaml

    import episweep

    study = yaml.safe_load((STUDY / "study.yaml").read_text()) | {"samples": samples}
    results = episweep.run(episweep.load_study(study, folder=STUDY), "s.zarr", overwrite=True)
    means = results.query(outcome="peak", by=["doses", "t_start"])["mean"]
    where = "doses == {} and t_start == {}".format(*CHOSEN)
    indices = results.sensitivity("peak", where=where).set_index("parameter").loc[NAMES]
    return means, indices["first"], indices["total"]


def with_salib(samples, peaks):
    import numpy as np
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design
    from scipy import stats

    problem = {"num_vars": len(NAMES), "names": NAMES, "bounds": [[0, 1]] * len(NAMES)}
    shares = design.sample(problem, samples, calc_second_order=False, seed=0)
    laws = [stats.lognorm(0.2, scale=2), stats.uniform(1, 3), stats.uniform(2, 4)]
    laws += [stats.uniform(4, 6), stats.uniform(300, 700), stats.beta(4, 196)]
    laws += [stats.loguniform(10, 1000), stats.uniform(0, 0.3), stats.beta(14, 6)]
    # A sample's rows hold only two values of a parameter: A's in the first, and B's in the last.
    rows = shares.reshape(samples, len(NAMES) + 2, len(NAMES))
    points = np.empty((len(NAMES), *rows.shape[:2]))
    for i, distribution in enumerate(laws):
        a, b = rows[:, :1, i], rows[:, -1:, i]
        points[i] = np.where(rows[..., i] == a, distribution.ppf(a), distribution.ppf(b))

    values = peaks(points.reshape(len(NAMES), -1), *CHOSEN)
    first = np.ascontiguousarray(points[..., 0])
    means = [
        (values[:: len(NAMES) + 2] if policy == CHOSEN else peaks(first, *policy)).mean()
        for policy in POLICIES
    ]
    indices = analysis.analyze(problem, values, calc_second_order=False, seed=0)
    return means, indices["S1"], indices["ST"]


def numpy_peaks(points, doses, t_start, block=None):
    """The equations as they stand, on all points at once or on blocks that stay in the cache."""
    import numpy as np

    def solve(r0, t_e, t_i, t_h, t_r, severe, i0, immune, efficacy):
        def slope(y, protection):
            s, e, i, h, r = y
            infections, protected = r0 / t_i * s * i / PEOPLE, protection * s
            onsets, recoveries, discharges, waning = e / t_e, i / t_i, h / t_h, r / t_r
            admissions = severe * recoveries
            return np.array(
                [
                    waning - infections - protected,
                    infections - onsets,
                    onsets - recoveries,
                    admissions - discharges,
                    recoveries - admissions + discharges + protected - waning,
                ]
            )

        y = np.array([PEOPLE * (1 - immune) - i0, 0 * i0, i0, 0 * i0, PEOPLE * immune])
        peak = 0 * i0
        for day in range(DAYS):
            protection = doses * efficacy * (day >= t_start)
            for _ in range(round(1 / STEP)):
                k1 = slope(y, protection)
                k2 = slope(y + STEP / 2 * k1, protection)
                k3 = slope(y + STEP / 2 * k2, protection)
                k4 = slope(y + STEP * k3, protection)
                y = y + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            peak = np.maximum(peak, y[3])
        return peak

    parts = np.split(points, range(block, points.shape[1], block) if block else 1, axis=1)
    return np.concatenate([solve(*part) for part in parts])


def jax_peaks():
    """Tuned: no division in the loop, one array for each compartment, and blocks in the cache."""
    import jax
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    jnp = jax.numpy

    @jax.jit
    def solve(block, doses, t_start):
        r0, t_e, t_i, t_h, t_r, severe, i0, immune, efficacy = block
        beta, sigma, gamma, eta, omega = r0 / t_i / PEOPLE, 1 / t_e, 1 / t_i, 1 / t_h, 1 / t_r

        def slope(y, protection):
            s, e, i, h = y  # R is the rest of the population
            infections, onsets, recoveries = beta * s * i, sigma * e, gamma * i
            waning = omega * (PEOPLE - s - e - i - h)
            ds = waning - infections - protection * s
            return ds, infections - onsets, onsets - recoveries, severe * recoveries - eta * h

        def plus(y, k, span):
            return [a + span * b for a, b in zip(y, k, strict=True)]

        def step(number, carried):
            *y, peak = carried
            protection = jnp.where(number * STEP >= t_start, doses, 0) * efficacy
            k1 = slope(y, protection)
            k2 = slope(plus(y, k1, STEP / 2), protection)
            k3 = slope(plus(y, k2, STEP / 2), protection)
            k4 = slope(plus(y, k3, STEP), protection)
            y = plus(y, plus(plus(k1, k4, 1), plus(k2, k3, 1), 2), STEP / 6)
            ends_a_day = (number + 1) % round(1 / STEP) == 0
            return (*y, jnp.where(ends_a_day, jnp.maximum(peak, y[3]), peak))

        start = (PEOPLE * (1 - immune) - i0, 0 * i0, i0, 0 * i0, 0 * i0)
        return jax.lax.fori_loop(0, round(DAYS / STEP), step, start)[-1]

    def peaks(points, doses, t_start):
        blocks = np.split(points, range(JAX_BLOCK, points.shape[1], JAX_BLOCK), axis=1)
        return np.concatenate([solve(block, float(doses), float(t_start)) for block in blocks])

    return peaks


if __name__ == "__main__":
    side, samples, output = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    if side == "episweep":
        found = with_episweep(samples)
    elif side == "jax":
        found = with_salib(samples, jax_peaks())
    else:
        block = NUMPY_BLOCK if side == "numpy-blocks" else None
        found = with_salib(samples, partial(numpy_peaks, block=block))
    output.write_text(json.dumps([list(map(float, values)) for values in found]))
