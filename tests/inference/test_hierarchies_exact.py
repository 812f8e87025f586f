"""The Hamiltonian sampler against posteriors that are known exactly, and against ArviZ."""

import warnings

import numpy as np
import pytest

import episweep
from episweep.inference.samplers import convergence, sampling
from episweep.inference.samplers.samples import MarkovChains
from tests.studies.likelihoods import LINE, SLOPE, SLOPE_SD, line
from tests.studies.varying import exact, level, levels
from tests.support import repeats

with warnings.catch_warnings(action="ignore"):
    import arviz

pytestmark = pytest.mark.slow

HYPER = {"sd": "halfnormal(1)"}
REGIONS = "ABCDEF"
Y = np.array([21.5, 19.2, 20.4, 22.6, 21.1, 20.3])


def assert_alike(rows, means, sds):
    assert rows.converged.all()
    np.testing.assert_array_less(np.abs(rows["mean"] - means) / sds, 0.08)
    np.testing.assert_allclose(rows.sd, sds, rtol=0.06)


@pytest.mark.parametrize("seed", repeats(range(3), always=[0]))
def test_a_walk_and_its_days_without_data(seed):
    study = level({"walk": 1, "first": "normal(20, 2)"} | HYPER, horizon=9, fit_until=6)
    table = episweep.run(study, data=levels(Y)).posterior(seed=seed).set_index("name")
    evidence, of_sd, mean, covariance = exact(Y, np.minimum.outer(*[np.arange(9)] * 2))
    assert list(table.index[:10]) == [*(f"m[{day}]" for day in range(1, 10)), "m_sd"]
    assert_alike(table[:9], mean, np.sqrt(np.diag(covariance)))
    assert_alike(table.loc[["m_sd"]], *of_sd)
    assert table.log_evidence.iloc[0] == pytest.approx(evidence, abs=0.05)


@pytest.fixture(scope="module")
def pooled(tmp_path_factory):
    """The sd may well be 0, so there is a funnel."""
    study = level({"pooled": "region", "centre": "normal(20, 2)"} | HYPER, REGIONS, fit_until=1)
    return episweep.run(study, tmp_path_factory.mktemp("pooled"), data=levels(Y, REGIONS))


def test_a_pool_and_its_sum(pooled):
    table = pooled.posterior()
    evidence, of_sd, mean, covariance = exact(Y, np.eye(6))
    assert_alike(table.query("name == 'm'"), mean, np.sqrt(np.diag(covariance)))
    common = table.query("region == 'all'")
    assert list(common.name) == ["m_centre", "m_sd"]
    assert_alike(common[1:], *of_sd)
    np.testing.assert_allclose(table.log_evidence, evidence, atol=0.05)

    total = pooled.aggregate(posterior=True, outcome="Y").iloc[-1]
    assert covariance.sum() > 1.5 * covariance.trace()  # so independent draws would not do
    assert total.sd == pytest.approx(np.sqrt(covariance.sum()), rel=0.05)


def test_the_diagnostics_are_those_of_arviz(pooled):
    table = pooled.posterior(output="draws.nc").set_index(["name", "region"])
    read = arviz.from_netcdf("draws.nc")
    assert read.posterior.m.dims == ("chain", "draw", "region")
    assert read.posterior.m_sd.dims == read.prior.m_sd.dims == ("chain", "draw")
    for name in ("m", "m_sd"):
        np.testing.assert_allclose(table.r_hat[name], arviz.rhat(read)[name], rtol=1e-9)
        np.testing.assert_allclose(table.effective_draws[name], arviz.ess(read)[name], atol=0.51)
    assert (table.divergences == int(read.sample_stats.diverging.sum())).all()


@pytest.mark.parametrize("kind", ["slow", "antithetic", "apart", "wider", "ties", "odd"])
def test_so_they_are_for_poor_chains(kind):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 301 if kind == "odd" else 300))
    for i in range(1, x.shape[1]):
        x[:, i] += {"slow": 0.97, "antithetic": -0.6}.get(kind, 0.3) * x[:, i - 1]
    x[0] = x[0] * (3 if kind == "wider" else 1) + (kind == "apart")
    x = np.round(x) if kind == "ties" else x
    assert convergence.r_hat(x) == pytest.approx(arviz.rhat(x), rel=1e-4)
    assert convergence.bulk_draws(x) == pytest.approx(arviz.ess(x), rel=1e-6)


@pytest.mark.parametrize(
    ("shift", "divergent", "expected"),
    [(0, 0, None), (1, 0, "chains disagree on x"), (0, 0.05, "follow a divergence")],
)
def test_the_verdict_says_what_to_change(shift, divergent, expected):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((32, 250))
    x[0] += shift
    chains = MarkovChains(x[..., None], np.array([]), rng.random(x.shape) < divergent, ["R_sd"])
    failure = chains.failure({"x": x}, {"x": chains.quality(x)})
    assert failure == expected or (expected in failure and "the prior of R_sd" in failure)


def test_chains_that_do_not_agree_give_a_warning_and_no_evidence(monkeypatch, caplog):
    monkeypatch.setattr(sampling, "THOROUGH", sampling.THOROUGH._replace(draws=10, moves=(250,)))
    study = level({"walk": 1, "first": "normal(20, 2)"} | HYPER, horizon=6)
    table = episweep.run(study, data=levels(Y)).posterior()
    assert not table.converged.any()
    assert table.log_evidence.isna().all()
    assert "Narrow the prior of m_sd" in caplog.text


def test_two_modes_among_many_unknowns_get_their_own_shares():
    """The data knows only |a|, and the prior prefers the positive one."""
    idle = dict.fromkeys("bcdefghi", "normal(0, 1)")
    study = line("abs(a) + 0 * (b + c + d + e + f + g + h + i)", {"a": "normal(1, 4)"} | idle)
    results = episweep.run(study | {"samples": 256}, data=LINE)
    a = results.draws()["posterior"]["a"]
    assert results.posterior().converged.all()
    assert a.sizes["chain"] == 32
    assert float((a > 0).mean()) == pytest.approx(1 / (1 + np.exp(-SLOPE / 8)), abs=0.03)
    assert float(abs(a).std()) == pytest.approx(SLOPE_SD, rel=0.05)


def test_a_constraint_is_a_wall():
    idle = dict.fromkeys("bcdefghi", "normal(0, 1)")
    study = line("a + 0 * (b + c + d + e + f + g + h + i)", {"a": "uniform(1, 9)"} | idle)
    results = episweep.run(study | {"samples": 256, "constraints": ["b < c"]}, data=LINE)
    rows = results.posterior().set_index("name").loc[["a", "b", "c"]]
    least, sd = -1 / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi)  # of two normals
    assert_alike(rows, [SLOPE, least, -least], np.array([SLOPE_SD, sd, sd]))
