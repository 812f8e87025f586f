"""Each of a sampler's moves, by itself, leaves a known distribution as it is."""

import arviz
import numpy as np
import pytest
from scipy import stats

from episweep.inference.samplers import convergence, hmc, smc
from episweep.inference.samplers.mixtures import Mixture
from episweep.inference.samplers.samples import MarkovChains, Quality
from episweep.inference.samplers.straightening import Proposal

CHAINS = 20_000
SHAPES = np.array([[2.0], [9.0]])
EXACT = stats.loggamma(SHAPES)


class LogGamma:
    """Two independent coordinates that are skewed, so that no symmetry hides a fault."""

    def gradient(self, y):
        return SHAPES - np.exp(y)

    def log_density(self, y):
        return (SHAPES * y - np.exp(y)).sum(axis=0)

    def log_ratios(self, points, proposal):
        return self.log_density(points.T) - proposal.log_density(points)


TUNING = hmc.Tuning(None, np.array([[0.6, 0.1], [0.1, 0.15]]), step=0.9, length=2)


@pytest.fixture
def chains():
    return hmc.Chains(LogGamma(), np.random.default_rng(0))


@pytest.fixture
def start(chains):
    return chains.at(EXACT.rvs((2, CHAINS), random_state=1))


def assert_exact(position, start):
    assert (position.y != start.y).any(axis=0).mean() > 0.9
    for levels in EXACT.cdf(position.y):
        assert stats.kstest(levels, "uniform").pvalue > 0.001


def test_leapfrog_keeps_the_distribution(chains, start):
    position = start
    for _ in range(20):
        position, _ = chains.leapfrog(position, TUNING, TUNING.step, steps=2)
    assert_exact(position, start)


def test_leapfrogs_energy_error_is_of_second_order(chains, start):
    """Without its last half step, it would be of first order."""
    rejected = []
    for steps in (8, 16):
        _, transition = chains.leapfrog(start, TUNING, 1 / steps, steps)
        rejected.append(1 - transition.acceptance.mean())
    assert rejected[0] / rejected[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("proposals", [1, 4])
def test_jumps_keep_the_distribution_with_a_poor_proposal(chains, start, proposals):
    poor = Mixture(np.ones(1), np.array([[1.0, 1.9]]), np.diag([0.8, 0.6])[None])
    position = start
    for _ in range(20):
        position = chains.jump(position, poor, proposals)
    assert_exact(position, start)


class RidgeIntoABound:
    """The place u is uniform, and v follows it closely. In logits, that ridge is bent."""

    dimensions = 2

    def draw_prior(self, rng, count):
        return rng.logistic(size=(count, 2))

    def log_densities(self, z):
        u, v = stats.logistic.cdf(z.T)
        log_prior = stats.logistic.logpdf(z).sum(axis=1)
        return log_prior, log_prior + stats.norm.logpdf(v, 0.3 + 0.2 * u, 2e-4)


def test_smc_follows_a_ridge_to_its_ends():
    runs = [smc.replicate(RidgeIntoABound(), None, [seed], 2000, 1) for seed in range(4)]
    places = stats.logistic.cdf(np.concatenate([run.z[:, 0] for run in runs]))
    assert [(places < 0.02).mean(), (places > 0.98).mean()] == pytest.approx([0.02] * 2, abs=0.006)
    assert stats.kstest(places, "uniform").statistic < 0.025


def test_a_straightened_proposal_has_the_density_of_its_draws():
    rng = np.random.default_rng(0)
    u = rng.uniform(size=2000)
    z = stats.logistic.ppf(np.column_stack([u, rng.normal(0.3 + 0.2 * u, 0.004)]))
    proposal = Proposal.fit(z, rng)
    assert proposal.straightening.uses_place[0]
    drawn = proposal.draw(rng, 200_000)
    u, v = stats.logistic.cdf(drawn.T)
    log_target = stats.norm.logpdf(v, 0.3 + 0.2 * u, 0.004) + stats.logistic.logpdf(drawn).sum(1)
    assert np.exp(log_target - proposal.log_density(drawn)).mean() == pytest.approx(1, abs=0.01)


def test_the_verdict_counts_the_draws_in_the_tails():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((32, 250))
    assert convergence.tail_draws(draws) == pytest.approx(arviz.ess(draws, method="tail"), rel=0.01)

    sample = MarkovChains(draws[..., None], np.empty(0), np.zeros(draws.shape, bool), [])
    assert sample.failure({"x": draws}, {"x": sample.quality(draws)}) is None
    poor_tails = Quality(effective_draws=5000, r_hat=1.001, tail_draws=150)
    assert "150 effective draws" in sample.failure({"x": draws}, {"x": poor_tails})
