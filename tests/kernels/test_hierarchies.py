"""Walks and parameters with strata in the compiled code, and the gradient of a whole posterior."""

import numpy as np
import pytest

import episweep
from episweep.inference.density.posterior import Density
from episweep.inference.density.recentring import fit_recentring
from episweep.inference.samplers.hmc import RecentredDensity
from episweep.kernels.calls import program_for
from episweep.storage.reader import Reader
from tests.kernels.test_gradients import assert_matches_differences, kernel_of
from tests.studies.likelihoods import likelihood
from tests.studies.varying import POOL, TOWNS, WALK, by_age, epidemic
from tests.support import assert_same_errors, reference_cube

pytestmark = pytest.mark.slow

SHARE = {"first": "beta(3, 7)", "sd": "halfnormal(0.1)", "scale": "logit"}
STUDIES = {
    "a walk": epidemic({"R": WALK}),
    "two periods, by Euler": epidemic(
        {"R": WALK | {"walk": 5}, "seen": SHARE | {"walk": 14}},
        model={"observe": {"cases": "seen * I"}},
        solver={"method": "euler", "step": 0.5},
        loss=likelihood(cases={"distribution": "poisson"}),
    ),
    "a walk and a pool of ages": by_age({"pooled": "age", "centre": 0.2, "sd": "halfnormal(1)"}),
    "a distribution for each age": by_age("uniform(0, 1)"),
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_kernel_and_its_gradient(name):
    kernel = kernel_of(STUDIES[name])
    assert_same_errors(
        kernel.at(kernel.lattice.points(np.arange(64))).error, reference_cube(kernel)[0]
    )
    assert_matches_differences(kernel, kernel.rows)


def test_a_walk_or_an_input_by_date():
    walking = episweep.simulate(epidemic({"R": WALK}), {"R": 1.5, "R[2024-10-20]": 0.7, "I0": 50})
    model = {"parameters": ["I0", "seen"], "inputs": {"R": ["t"]}}
    inputs = {"R": {"2024-10-05": 1.5, "2024-10-20": 0.7, "2024-10-27": 1.5}}
    given = episweep.simulate(epidemic({}, {"I0": 50}, model, inputs=inputs), {"I0": 50})
    np.testing.assert_allclose(walking[["cases", "Rt"]], given[["cases", "Rt"]], rtol=1e-12)
    assert walking.Rt[15] < 0.7 < walking.Rt[14]


def test_more_weeks_need_no_other_kernel():
    def source(horizon):
        kernel = kernel_of(epidemic({"R": WALK}, horizon=horizon))
        variant = kernel.variant("sweep", kernel.rows, {}, {}, kernel.alignment)
        return program_for(kernel.study, kernel.system, variant, ()).source

    assert source(70) == source(700)


@pytest.mark.repeat
def test_the_gradient_of_walks_pools_and_shared_parameters_together():
    walk = WALK | {"walk": 14}
    parameters = {"R": walk, "I0": POOL | {"centre": "lognormal(log(100), 1)"}}
    own = TOWNS[2] | {"parameters": {"I0": {"from": 50, "to": 200, "points": 3}}}
    study = epidemic(parameters | {"seen": {"shared": "beta(3, 7)"}}, regions=[*TOWNS[:2], own])
    density = Density([cube.kernel() for cube in Reader(episweep.run(study)).cubes()])
    assert density.dimensions == 3 * 5 + 4 + 1 + 1
    rng, size = np.random.default_rng(0), density.dimensions
    z = density.draw_prior(rng, 5).T
    recentring, _ = fit_recentring(density, z)
    y = recentring.inverse(z)
    np.testing.assert_allclose(recentring.forward(y).z, z, atol=1e-9)

    target = RecentredDensity(density, recentring, 5)

    def log_density(y):
        target.gradient(y)
        return target.log_density(y)

    steps = 1e-6 * np.eye(size)[:, :, None]
    differences = [(log_density(y + step) - log_density(y - step)) / 2e-6 for step in steps]
    found = target.gradient(y)
    np.testing.assert_allclose(found, differences, rtol=1e-4, atol=1e-6 * np.abs(found).max())
