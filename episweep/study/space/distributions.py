"""The families of distributions for priors and drawn parameters."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, NamedTuple, assert_never

import numpy as np

Family = Literal[
    "uniform", "loguniform", "normal", "halfnormal", "lognormal", "exponential", "gamma", "beta"
]

ARGUMENTS: dict[Family, tuple[str, ...]] = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "halfnormal": ("sd",),
    "lognormal": ("mean of ln", "sd of ln"),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b"),
}

Function = Callable[[Any], Any]


class Distribution(NamedTuple):
    log_density: Function
    slope: Function  # of the log density
    cdf: Function
    quantile: Function
    support: tuple[float, float]


# A study's priors are checked with these, before anything needs SciPy.
_erf = np.vectorize(math.erf, otypes=[float])
_erfc = np.vectorize(math.erfc, otypes=[float])


def _special() -> Any:
    """Import SciPy's functions, which takes a tenth of a second. scipy.stats would take one."""
    from scipy import special

    return special


@lru_cache(maxsize=2048)
def distribution_of(family: Family, a: float, b: float = 1.0) -> Distribution | None:
    """Return a family's distribution, or None if the arguments are impossible."""
    match family:
        case "uniform" if a < b:
            return Distribution(
                log_density=lambda x: 0 * x - math.log(b - a),
                slope=lambda x: 0 * x,
                cdf=lambda x: (x - a) / (b - a),
                quantile=lambda u: a + u * (b - a),
                support=(a, b),
            )
        case "normal" if b > 0:
            log_scale = math.log(b * math.sqrt(2 * math.pi))
            return Distribution(
                log_density=lambda x: -(((x - a) / b) ** 2) / 2 - log_scale,
                slope=lambda x: (a - x) / b**2,
                cdf=lambda x: _erfc((a - x) / (b * math.sqrt(2))) / 2,
                quantile=lambda u: a + b * _special().ndtri(u),
                support=(-math.inf, math.inf),
            )
        case "halfnormal" if a > 0:
            log_scale = math.log(a * math.sqrt(math.pi / 2))
            return Distribution(
                log_density=lambda x: -((x / a) ** 2) / 2 - log_scale,
                slope=lambda x: x / -(a**2),
                cdf=lambda x: _erf(x / (a * math.sqrt(2))),
                quantile=lambda u: a * math.sqrt(2) * _special().erfinv(u),
                support=(0, math.inf),
            )
        case "loguniform" if 0 < a < b:
            return _of_logarithm(distribution_of("uniform", math.log(a), math.log(b)), (a, b))
        case "lognormal":
            return _of_logarithm(distribution_of("normal", a, b), (0, math.inf))
        case "exponential" if a > 0:
            return Distribution(
                log_density=lambda x: math.log(a) - a * x,
                slope=lambda x: 0 * x - a,
                cdf=lambda x: -np.expm1(-a * x),
                quantile=lambda u: -np.log1p(-u) / a,
                support=(0, math.inf),
            )
        case "gamma" if a > 0 and b > 0:

            def gamma_log_density(x: Any) -> Any:
                log_constant = a * math.log(b) - math.lgamma(a)
                return _special().xlogy(a - 1, x) - b * x + log_constant

            return Distribution(
                log_density=gamma_log_density,
                slope=lambda x: (a - 1) / x - b,
                cdf=lambda x: _special().gammainc(a, b * x),
                quantile=lambda u: _special().gammaincinv(a, u) / b,
                support=(0, math.inf),
            )
        case "beta" if a > 0 and b > 0:

            def beta_log_density(x: Any) -> Any:
                special = _special()
                return special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)

            return Distribution(
                log_density=beta_log_density,
                slope=lambda x: (a - 1) / x - (b - 1) / (1 - x),
                cdf=lambda x: _special().betainc(a, b, x),
                quantile=lambda u: _special().betaincinv(a, b, u),
                support=(0, 1),
            )
        case "uniform" | "normal" | "halfnormal" | "loguniform" | "exponential" | "gamma" | "beta":
            return None
    assert_never(family)


def _of_logarithm(
    distribution: Distribution | None, support: tuple[float, float]
) -> Distribution | None:
    if distribution is None:
        return None
    return Distribution(
        log_density=lambda x: distribution.log_density(np.log(x)) - np.log(x),
        slope=lambda x: (distribution.slope(np.log(x)) - 1) / x,
        cdf=lambda x: distribution.cdf(np.log(np.maximum(x, 1e-300))),
        quantile=lambda u: np.exp(distribution.quantile(u)),
        support=support,
    )
