"""Priors, cut to their parameters' bounds, and the unbounded space in which the sampler moves."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, assert_never

import numpy as np

from episweep.errors import InputError
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import evaluate
from episweep.study.lattice import Floats
from episweep.study.parameters import Bounds, free_parameters
from episweep.study.priors import ARGUMENTS, Family, parse_prior

_TINY = 1e-14
Function = Callable[[Any], Any]


class _Law(NamedTuple):
    log_density: Function
    cdf: Function
    quantile: Function
    support: tuple[float, float]


def _law(family: Family, a: float, b: float = 1.0) -> _Law | None:
    """None if the arguments are impossible."""
    from scipy import special  # scipy.stats would take longer to import than the sampler runs

    match family:
        case "uniform" if a < b:
            return _Law(
                lambda x: 0 * x - math.log(b - a),
                lambda x: (x - a) / (b - a),
                lambda u: a + u * (b - a),
                (a, b),
            )
        case "normal" if b > 0:
            return _Law(
                lambda x: -(((x - a) / b) ** 2) / 2 - math.log(b * math.sqrt(2 * math.pi)),
                lambda x: special.ndtr((x - a) / b),
                lambda u: a + b * special.ndtri(u),
                (-math.inf, math.inf),
            )
        case "loguniform" if 0 < a < b:
            return _of_logarithm(_law("uniform", math.log(a), math.log(b)), (a, b))
        case "lognormal":
            return _of_logarithm(_law("normal", a, b), (0, math.inf))
        case "exponential":
            return _law("gamma", 1, a)
        case "gamma" if a > 0 and b > 0:
            return _Law(
                lambda x: special.xlogy(a - 1, x) - b * x + a * math.log(b) - math.lgamma(a),
                lambda x: special.gammainc(a, b * x),
                lambda u: special.gammaincinv(a, u) / b,
                (0, math.inf),
            )
        case "beta" if a > 0 and b > 0:
            return _Law(
                lambda x: (
                    special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
                ),
                lambda x: special.betainc(a, b, x),
                lambda u: special.betaincinv(a, b, u),
                (0, 1),
            )
        case "uniform" | "normal" | "loguniform" | "gamma" | "beta":
            return None
    assert_never(family)


def _of_logarithm(law: _Law | None, support: tuple[float, float]) -> _Law | None:
    return law and _Law(
        lambda x: law.log_density(np.log(x)) - np.log(x),
        lambda x: law.cdf(np.log(np.maximum(x, 1e-300))),
        lambda u: np.exp(law.quantile(u)),
        support,
    )


@dataclass(frozen=True)
class Prior:
    """One parameter's law, truncated to its bounds."""

    law: _Law
    bounds: Bounds

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return float(self.law.cdf(self.bounds.low)), float(self.law.cdf(self.bounds.high))

    @property
    def mass(self) -> float:
        return self._ends[1] - self._ends[0]

    def cdf(self, x: Floats) -> Floats:
        return np.asarray((self.law.cdf(x) - self._ends[0]) / self.mass)

    def quantile(self, u: Floats) -> Floats:
        values = self.law.quantile(self._ends[0] + u * self.mass)
        return np.asarray(np.clip(values, self.bounds.low, self.bounds.high))

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.law.log_density(x) - math.log(self.mass))

    def at_logit(self, logit: Floats) -> tuple[Floats, Floats]:
        """The parameter, and the log density of its logit."""
        value, log_jacobian = self.bounds.at_logit(logit)
        density = sum(log_jacobian, self.log_density(value))
        return value, np.where(np.isfinite(density), density, -np.inf)


def priors_of(kernel: Kernel) -> dict[str, Prior]:
    """For each parameter that is free in this region."""
    found = {}
    for parameter in free_parameters(kernel.study, kernel.region):
        name, low, high = parameter.name, parameter.bounds.low, parameter.bounds.high
        law: _Law | None
        if parameter.prior:
            law = _written(name, parameter.prior, kernel)
        else:
            law = _law("loguniform" if parameter.on_log_axis else "uniform", low, high)
        if law is None:
            raise InputError(
                f"{name} is on a log axis and its bounds reach 0, where a uniform prior on that "
                "scale has no end. Give it a prior, or a lower bound above 0."
            )
        low, high = max(low, law.support[0]), min(high, law.support[1])
        found[name] = Prior(law, Bounds(float(low), float(high)))
        if not (low < high and found[name].mass > 1e-9):
            raise InputError(
                f"The prior of {name} has next to no mass within its bounds in "
                f"{kernel.region.code}. Widen `bounds`, or correct the prior."
            )
    return found


def _written(name: str, text: str, kernel: Kernel) -> _Law:
    written = parse_prior(text, kernel.study.start)
    arguments = [float(evaluate(tree, {})) for tree in written.arguments]
    law = _law(written.family, *arguments) if np.isfinite(arguments).all() else None
    if law is None:
        raise InputError(
            f"The prior of {name}, {text}, is impossible. Write {written.family}"
            f"({', '.join(ARGUMENTS[written.family])}), with low below high and scales above 0."
        )
    return law


class Density:
    """A region's prior and likelihood, as a `smc.TargetDensity`. Its coordinates are the logits."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.priors = kernel, priors_of(kernel)
        self.dimensions = len(self.priors)
        self._fitted = kernel.to_last_fitted_day()
        self._others = kernel.lattice.point(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, (self.kernel,)  # the laws are closures, which cannot be pickled

    def points(self, z: Floats) -> tuple[dict[str, Floats], Floats]:
        """Every parameter's values, and the log prior."""
        points: dict[str, Any] = dict(self._others)
        log_prior = np.zeros(len(z))
        for (name, prior), logits in zip(self.priors.items(), z.T, strict=True):
            points[name], density = prior.at_logit(logits)
            log_prior += density
        return points, log_prior

    def logits(self, points: Mapping[str, Floats], margin: float) -> Floats:
        columns = [prior.bounds.logit(points[name], margin) for name, prior in self.priors.items()]
        return np.column_stack(columns)

    def draw_prior(self, rng: np.random.Generator, count: int) -> Floats:
        points = {name: prior.quantile(rng.random(count)) for name, prior in self.priors.items()}
        return self.logits(points, _TINY)

    def log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        points, log_prior = self.points(z)
        return log_prior, log_prior - self._fitted.at(points).error
