"""Every likelihood and every prior, against scipy.stats."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import episweep
from episweep import InputError, load_study
from episweep.inference.density.unknowns import priors_of
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.likelihoods import distribution
from episweep.storage.reader import Reader
from tests.studies.likelihoods import likelihood, line
from tests.support import reference_cube

RATES = np.array([0.01, 0.7, 3, 40])
T = np.arange(8)
LEVEL = 2 + RATES[:, None, None] * T  # [rate, spread, day]
COUNTS = np.array([3, 0, 7, np.nan, 12, 1, 250, 19])


def negative_binomial(y, mean, k):
    return stats.nbinom.logpmf(y, k, k / (k + mean))


def swept(observables, table, spreads, observe=None, counts="level", **changes):
    study = line(
        "rate",
        {"rate": RATES.tolist(), "s": spreads},
        loss=likelihood(**observables),
        data={"date_column": "day", "columns": {x: x for x in table}, "counts": counts},
        precision="float64",
        **{"fit_from": 0} | changes,
    )
    study["model"] |= {"initial": {"Y": 2}, "observe": observe or {"y": "Y"}}
    return episweep.run(study, data=pd.DataFrame({"day": T, **table}))


def assert_errors(results, log_density, rtol=1e-9):
    """In the store, for listed points, and by the NumPy reference."""
    expected = -log_density
    kernel = Reader(results).cube(None).kernel()
    expected = np.broadcast_to(expected, kernel.lattice.shape)
    listed = kernel.at(kernel.lattice.points(np.arange(expected.size))).error
    for found in (results["A"].error.values, listed.reshape(expected.shape)):
        np.testing.assert_allclose(found, expected, rtol=rtol)
    np.testing.assert_allclose(reference_cube(kernel)[0], expected, rtol=rtol)


@pytest.mark.parametrize(
    ("noise", "spreads", "density"),
    [
        ({"distribution": "poisson"}, [1, 2], lambda y, m, _: stats.poisson.logpmf(y, m)),
        (
            {"distribution": "negative-binomial", "dispersion": "s"},
            [0.001, 0.5, 7.9, 8, 300, 1e5],
            negative_binomial,
        ),
        ({"distribution": "normal", "sd": "s"}, [0.01, 1, 50], stats.norm.logpdf),
        (
            {"distribution": "normal", "sd": "s * Y"},
            [0.01, 1],
            lambda y, m, s: stats.norm.logpdf(y, m, s * m),
        ),
        (
            {"distribution": "lognormal", "sd": "s"},
            [0.01, 1, 5],
            lambda y, m, s: stats.lognorm.logpdf(np.where(y > 0, y, np.nan), s, scale=m),
        ),
    ],
    ids=["poisson", "negative-binomial", "normal", "sd of the model", "lognormal"],
)
@pytest.mark.slow
def test_a_level_from_day_0_with_a_missing_day(noise, spreads, density):
    results = swept({"y": noise}, {"y": COUNTS}, spreads)
    assert_errors(results, np.nansum(density(COUNTS, LEVEL, np.array(spreads)[:, None]), axis=2))


@pytest.mark.slow
def test_day_0_is_fitted_only_on_request():
    results = swept({"y": "poisson"}, {"y": COUNTS}, [1, 2], fit_from=None)
    assert_errors(results, np.nansum(stats.poisson.logpmf(COUNTS, LEVEL)[..., 1:], axis=2))


@pytest.mark.slow
def test_a_huge_dispersion_is_poisson():
    noise = {"distribution": "negative-binomial", "dispersion": "1 / s"}
    results = swept({"y": noise}, {"y": COUNTS}, [0, 1e-30, 1e-14])
    assert_errors(results, np.nansum(stats.poisson.logpmf(COUNTS, LEVEL), axis=2))


@pytest.mark.parametrize("trials", [250, "tested"])
@pytest.mark.slow
def test_binomial(trials):
    tested = np.array([3, 10, np.nan, 5, 0, 1e6, 400, 19])
    table = {"y": np.where(T == 4, 0, COUNTS)} | ({"tested": tested} if trials == "tested" else {})
    noise = {"distribution": "binomial", "trials": trials}
    results = swept({"y": noise}, table, [100, 300], {"y": "Y / s"})
    p = LEVEL / np.array([100, 300])[:, None]
    terms = stats.binom.logpmf(table["y"], table.get("tested", trials), p)
    assert_errors(results, np.where((p > 1).any(axis=2), -np.inf, np.nansum(terms, axis=2)))


@pytest.mark.slow
def test_new_counts_and_a_level_are_fitted_together():
    level = np.array([2.5, 3, 9, 11, np.nan, 14, 22, 20])
    results = swept(
        {
            "y": {"distribution": "negative-binomial", "dispersion": "s", "values": "new"},
            "z": {"distribution": "lognormal", "sd": "1 / s"},
        },
        {"y": np.where(T == 0, 0, COUNTS), "z": level},
        [0.5, 4],
        {"y": "Y", "z": "2 * Y"},
        {"y": "new", "z": "level"},
        fit_from=1,
    )
    s = np.array([0.5, 4])[:, None]
    new = negative_binomial(COUNTS, RATES[:, None, None], s)
    other = stats.lognorm.logpdf(level, 1 / s, scale=2 * LEVEL)
    assert_errors(results, np.nansum(new[..., 1:], axis=2) + np.nansum(other[..., 1:], axis=2))


@pytest.mark.parametrize(
    "noise",
    [
        {"distribution": "normal", "sd": "s"},
        {"distribution": "negative-binomial", "dispersion": "s"},
    ],
)
@pytest.mark.slow
def test_a_spread_that_is_not_positive_is_invalid(noise):
    results = swept({"y": noise}, {"y": COUNTS}, [-1, 0, 1])
    for errors in (
        results["A"].error.values,
        reference_cube(Reader(results).cube(None).kernel())[0],
    ):
        assert np.isfinite(errors).tolist() == [[False, False, True]] * len(RATES)


@pytest.mark.parametrize(
    ("name", "model", "spread", "exact"),
    [
        ("poisson", 6.0, None, stats.poisson(6)),
        ("negative-binomial", 6.0, 2.0, stats.nbinom(2, 0.25)),
        ("negative-binomial", 6.0, np.inf, stats.poisson(6)),
        ("binomial", 0.3, 20.0, stats.binom(20, 0.3)),
        ("normal", 6.0, 2.0, stats.norm(6, 2)),
        ("lognormal", 6.0, 0.5, stats.lognorm(0.5, scale=6)),
    ],
)
def test_noise_is_drawn_from_the_same_distribution(name, model, spread, exact):
    drawn = distribution(name, spread).draw(np.random.default_rng(0), np.full(40_000, model))
    marks = exact.ppf([0.05, 0.3, 0.7, 0.95])
    np.testing.assert_allclose((drawn[:, None] <= marks).mean(axis=0), exact.cdf(marks), atol=0.01)


def prior_of(text, axis=(0.2, 0.5), bounds=(0.1, 0.9)):
    axis = axis if isinstance(axis, dict) else list(axis)
    priors = {"a": text} if text else {}
    study = load_study(line("a", {"a": axis}, bounds={"a": list(bounds)}, priors=priors))
    return priors_of(Kernel(study, study.regions[0]))["a"]


LOG_AXIS = {"from": 0.2, "to": 0.5, "points": 3, "scale": "log"}


@pytest.mark.parametrize("bounds", [(0.1, 0.9), (0.001, 3)])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("uniform(0.15, 2)", stats.uniform(0.15, 1.85)),
        ("loguniform(0.01, 0.7)", stats.loguniform(0.01, 0.7)),
        ("normal(1, 0.4)", stats.norm(1, 0.4)),
        ("lognormal(log(0.4), 0.5)", stats.lognorm(0.5, scale=0.4)),
        ("exponential(5)", stats.expon(scale=0.2)),
        ("gamma(3, 4)", stats.gamma(3, scale=0.25)),
        ("beta(2, 5)", stats.beta(2, 5)),
        (None, stats.loguniform(1e-4, 10)),
    ],
)
def test_a_prior_is_cut_to_its_bounds_and_renormalised(text, exact, bounds):
    prior, (below, upto) = prior_of(text, LOG_AXIS, bounds), exact.cdf(bounds)
    shares = np.linspace(0.01, 0.99, 9)
    x = exact.ppf(below + shares * (upto - below))
    np.testing.assert_allclose(prior.quantile(shares), x)
    np.testing.assert_allclose(prior.cdf(x), shares)
    np.testing.assert_allclose(prior.log_density(x), exact.logpdf(x) - np.log(upto - below))
    np.testing.assert_allclose(prior.at_logit(prior.bounds.logit(x, 1e-14))[0], x)
    z = np.linspace(-30, 30, 3001)
    assert integrate.trapezoid(np.exp(prior.at_logit(z)[1]), z) == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("norml(1, 2)", "Did you mean 'normal'"),
        ("normal(1)", r"write normal\(mean, sd\)"),
        ("normal(a, 1)", "unknown name 'a'"),
        ("normal(1, 0)", "impossible"),
        ("uniform(2, 1)", "impossible"),
        ("exponential(-1)", "impossible"),
        ("normal(50, 1)", "no mass within its bounds"),
    ],
)
def test_a_wrong_prior_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        prior_of(text)


def test_a_log_axis_whose_bounds_reach_0_needs_a_prior():
    with pytest.raises(InputError, match="Give it a prior"):
        prior_of(None, LOG_AXIS, (0, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "likelihood"}, "give each series a distribution"),
        ({"loss": likelihood(y="normal")}, "sd.*normal needs it"),
        ({"loss": likelihood(y="poison")}, "poisson"),
        ({"loss": likelihood(y={"distribution": "poisson", "sd": 1})}, "poisson has none"),
        ({"loss": likelihood(y={"distribution": "normal", "sd": "sigma"})}, "sigma"),
        ({"loss": likelihood(y="poisson") | {"weights": "time"}}, "every report once"),
        ({"loss": likelihood(y="poisson") | {"name": "poisson"}}, "name: likelihood"),
        ({"priors": {"b": "normal(0, 1)"}}, "'b'"),
        ({"epsilons": ["1.5x"]}, "95%CI"),
    ],
)
def test_a_wrong_likelihood_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_study(line("a", {"a": [1, 2]}, **changes))
