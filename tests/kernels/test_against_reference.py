import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episweep import load_study
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric import reference
from episweep.kernels.windows import windows
from episweep.questions.drift import best_by_window
from episweep.study.space.lattice import Sharding
from tests.support import ROOT, assert_same_errors, reference_cube, repeats, small_study

RANGES = {
    "t_I": (0.5, 9),
    "t_total": (5, 15),
    "R0": (0.5, 12),
    "I0": (1, 5000),
    "alpha": (0, 1),
    "tau": (0, 0.2),
}


def random_kernel(seed, solver, **changes):
    rng = np.random.default_rng(seed)
    last = int(rng.integers(3, 30))
    axes = {
        n: np.unique(rng.uniform(*span, rng.integers(1, 5)).round(2)).tolist()
        for n, span in RANGES.items()
    }
    study = load_study(
        small_study(
            parameters=axes | {"t_alpha": int(rng.integers(0, 12))},
            solver=solver,
            precision="float64",
            fit_from=str(np.datetime64("2020-03-07") + int(rng.integers(1, last))),
            fit_until=str(np.datetime64("2020-03-07") + last),
            horizon=last + int(rng.integers(0, 30)),
            **changes,
        )
    )
    deaths = np.cumsum(rng.integers(-2, 40, last + 1)).clip(0).astype(float)
    deaths[1:-1][rng.random(last - 1) < 0.2] = np.nan
    return Kernel(study, study.regions[0], {"deaths": deaths})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "rk4"])
@pytest.mark.parametrize("step", repeats([1, 1 / 3, 0.1], always=[1, 1 / 3]))
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), points=st.integers(1, 300))
def test_any_lattice_in_any_shards(method, step, seed, points):
    kernel = random_kernel(seed, {"method": method, "step": step})
    expected, end = reference_cube(kernel)
    whole = kernel.sweep(kernel.lattice.full_box)
    assert_same_errors(whole.error, expected)
    sound = np.isfinite(expected).any(axis=-1)
    removed = np.broadcast_to(end["R"], (*sound.shape, 1))[..., 0]
    np.testing.assert_allclose(whole.finals["R"][sound], removed[sound], rtol=1e-9)
    sharding = Sharding.of(kernel.lattice, points, kernel.inner)
    for box in map(sharding.box, range(sharding.count)):
        np.testing.assert_array_equal(kernel.sweep(box).error, whole.error[box])


LOSSES = [
    {"name": "weighted-relative", "denominator": "observed", "weights": "uniform"},
    {"name": "weighted-relative", "values": "daily", "weights": "time-squared"},
    {"name": "least-squares", "values": "daily"},
    {"name": "normalised-least-squares"},
    {"name": "logarithmic"},
    {"name": "poisson", "values": "daily"},
    {"name": "negative-binomial", "dispersion": 3},
]


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: "-".join(map(str, loss.values())))
def test_every_loss(loss):
    for seed in range(10):
        kernel = random_kernel(seed, "euler", loss=loss)
        assert_same_errors(
            kernel.sweep(kernel.lattice.full_box).error, reference_cube(kernel)[0], 1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["weighted-relative", "normalised-least-squares"])
@pytest.mark.parametrize("seed", range(4))
def test_one_pass_gives_the_best_fit_of_every_window(loss, seed):
    kernel = random_kernel(seed, "euler", loss=loss)
    sharding = Sharding.of(kernel.lattice, 50, kernel.inner)
    errors, indices = best_by_window(
        windows(kernel, sharding.box(i)) for i in range(sharding.count)
    )
    for day in kernel.study.window(kernel.region):
        region = kernel.region.model_copy(update={"fit_until": kernel.study.date(day)})
        shorter = Kernel(kernel.study, region, kernel.observed)
        if not shorter.targets["deaths"].scale[-1]:
            assert errors[day] == np.inf
            continue
        cube = shorter.sweep(shorter.lattice.full_box).error
        assert (errors[day], indices[day]) == (cube.min(), cube.argmin())


USER_MODEL = {
    "compartments": ["X", "Y"],
    "parameters": ["a", "shift", "b", "when", "scale"],
    "let": {
        "season": "1 + 0.3 * sin(t / 3) * cos(a * t)",
        "fade": "exp(-b * t) + 1 / (1 + exp(when - t)) + log(2 + t) / sqrt(9 + a ** 1.5) ** 2",
        "switch": "max(0.2, min(1, abs(t - when) / 4, 3))"
        " if not t < 2 and (0 < a <= 0.4 or b != 0.1) else -(-1)",
    },
    "initial": {"X": "N - 10", "Y": 10},
    "transitions": [
        {"from": "X", "to": "Y", "rate": "a * season * fade * switch * X * Y / (X + Y)"},
        {"from": "Y", "rate": "b * Y"},
        {"to": "X", "rate": "Y ** 2 / N + 1"},
    ],
    "observe": {"cases": "scale * Y + shift", "left": "X / scale"},
    "outcomes": {
        "top": {"peak": "Y"},
        "top_day": {"peak_day": "Y"},
        "onset": {"first_day": "Y > 100"},
        "end": {"last_day": "Y > 100"},
        "ratio": {"final": "Y / X + a"},
    },
    "constraints": ["a < 0.9 or b > 0.15"],
}


@pytest.mark.slow
@pytest.mark.parametrize("values", ["cumulative", "daily"])
def test_a_users_model_with_every_feature(values):
    study = load_study(
        {
            "model": USER_MODEL,
            "start": "2020-01-01",
            "fit_until": "2020-01-13",
            "horizon": 40,
            "solver": {"method": "rk4", "step": 0.5},
            "precision": "float64",
            "loss": {
                "name": "least-squares",
                "values": values,
                "observables": {"cases": 3, "left": 1},
            },
            "parameters": {
                "a": [0.05, 0.3, 0.6, 1],
                "shift": [-15, 0, 4],
                "b": [0.1, 0.2],
                "when": ["2020-01-05", "2020-01-09"],
                "scale": [-1, 0, 0.5, 2],
            },
            "constraints": ["when < 2020-01-07 or shift < 4"],
            "regions": [{"code": "A", "population": 5000}],
        }
    )
    observed = {"cases": np.arange(13.0) ** 2, "left": np.where(np.arange(13) % 3, np.nan, 4000)}
    kernel = Kernel(study, study.regions[0], observed)
    block, expected = kernel.sweep(kernel.lattice.full_box), reference_cube(kernel)[0]
    assert kernel.inner == ("shift", "scale")
    assert 0.2 < np.isfinite(expected).mean() < 0.5
    assert_same_errors(block.error, expected)

    grid = np.meshgrid(*(kernel.lattice.axes[n] for n in ("a", "b", "when")), indexing="ij")
    points = dict(zip(("a", "b", "when"), map(np.ravel, grid), strict=True)) | {
        "shift": 0,
        "scale": 1,
    }
    path = kernel.trace(points, 40)
    above, days = path["Y"] > 100, path["t"]
    wanted = {
        "top": path["Y"].max(axis=0),
        "top_day": path["Y"].argmax(axis=0),
        "onset": np.fmin.reduce(np.where(above, days, np.nan)),
        "end": np.fmax.reduce(np.where(above, days, np.nan)),
        "ratio": path["Y"][-1] / path["X"][-1] + points["a"],
    }
    assert 0 < np.isnan(wanted["onset"]).sum() < 16
    for name, values in wanted.items():
        np.testing.assert_allclose(block.finals[name].ravel(), values, rtol=1e-12)


@pytest.mark.slow
def test_the_renewal_model():
    study = load_study("spain-cir")
    kernel = Kernel(study, study.regions[0], {"deaths": np.arange(70.0) ** 2})
    points = kernel.lattice.points(np.arange(0, kernel.lattice.size, 20_011))
    expected = reference.errors(
        study, {**points, "N": study.regions[0].population}, kernel.targets
    )[0]
    assert_same_errors(kernel.at(points).error, expected)


def test_invalid_points_are_infinite_and_never_good():
    axes = {
        "t_I": [0, 0.4, 5, 11, 12],
        "R0": 3,
        "I0": [0, 100, 2e6],
        "alpha": 1,
        "tau": [-0.01, 0, 0.01],
    }
    study = load_study(small_study(parameters=axes))
    kernel = Kernel(study, study.regions[0], {"deaths": np.arange(25.0)})
    error = kernel.sweep(kernel.lattice.full_box).error
    assert not np.isnan(error).any()
    assert np.argwhere(np.isfinite(error)).tolist() == [[2, 1, 2]]


@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["generic", *["haswell"] * (platform.machine() == "x86_64")])
def test_processors_with_narrower_vectors(cpu):
    code = (
        "from tests.kernels.test_against_reference import *\n"
        "kernel = random_kernel(3, 'euler', loss='logarithmic')\n"
        "assert kernel.width == 8\n"
        "assert_same_errors(kernel.sweep(kernel.lattice.full_box).error, reference_cube(kernel)[0])"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment).returncode == 0
