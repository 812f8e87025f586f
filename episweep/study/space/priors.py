"""A distribution as a study writes it, `normal(2, 1)`, and as it is used: cut to its bounds."""

import ast
import datetime as dt
import math
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import get_args

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import brief, suggest
from episweep.study.model.evaluation import evaluate
from episweep.study.model.expressions import parse
from episweep.study.space.bounds import Bounds
from episweep.study.space.distributions import ARGUMENTS, Distribution, Family, distribution_of

_TAIL = 1e-12  # without bounds, an endless tail is cut where so little is left: at 7 sd of a normal
_LEAST_MASS = 1e-9


@dataclass(frozen=True)
class WrittenPrior:
    family: Family
    arguments: tuple[float, ...]
    dates: tuple[bool, ...] = ()  # which arguments were written as dates

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{x:.15g}' for x in self.arguments)})"

    @property
    def distribution(self) -> Distribution:
        finite = all(map(math.isfinite, self.arguments))
        distribution = distribution_of(self.family, *self.arguments) if finite else None
        if distribution is None:
            raise ValueError(
                f"{self} is impossible. Write {_form(self.family)}, with low below high and "
                "scales above 0."
            )
        return distribution

    def cut(
        self, ends: tuple[float, float] | None, within: tuple[float, float] = (-math.inf, math.inf)
    ) -> "Prior":
        """Truncated to these bounds, or else to where nearly all of its mass lies.

        `within` is what the parameter can mean, as an sd is above 0.
        """
        least, most = self.distribution.support
        if ends:
            low = max(ends[0], least)
            high = min(ends[1], most)
        else:
            with np.errstate(over="ignore"):
                tails = np.clip(
                    self.distribution.quantile(np.array([_TAIL, 1 - _TAIL])), -1e300, 1e300
                )
            # A lognormal is searched by its logarithm, which cannot begin at 0.
            low = tails[0] if least == -math.inf or self.family == "lognormal" else least
            high = tails[1] if most == math.inf else most
        low = max(low, within[0])
        high = min(high, within[1])
        prior = Prior(self, Bounds(float(low), float(high)))
        if not (low < high and prior.mass > _LEAST_MASS):
            raise ValueError(
                f"{self} has next to no mass within its bounds. Widen `bounds`, or correct the "
                "distribution."
            )
        return prior


@lru_cache(maxsize=2048, typed=True)  # every region asks for the same ones
def parse_prior(text: str, start: dt.date) -> WrittenPrior:
    match = re.fullmatch(r"([\w-]+)\s*\((.*)\)", text.strip(), re.DOTALL)
    name = match[1].lower().replace("-", "").replace("_", "") if match else text
    family: Family | None = next((x for x in get_args(Family) if x == name), None)
    if not match or family is None:
        forms = suggest(name, ARGUMENTS)
        raise ValueError(
            f"{brief(text)} is not a prior or a distribution such as normal(2, 1). {forms}"
        )
    if not match[2].strip():
        raise ValueError(f"write {_form(family)}.")

    def arguments(start: dt.date) -> tuple[float, ...]:
        try:
            call = parse(f"max(0, {match[2]})", (), start)  # a checked list of arguments
        except ValueError as error:
            raise ValueError(str(error).replace("max(0, ", f"{family}(")) from None
        if not isinstance(call, ast.Call) or len(call.args) != 1 + len(ARGUMENTS[family]):
            raise ValueError(f"write {_form(family)}.")
        return tuple(float(evaluate(tree, {})) for tree in call.args[1:])

    # A date's time moves with the start, and a number does not.
    values = arguments(start)
    moved = arguments(start + dt.timedelta(days=1))
    dates = tuple(abs(a - b) > 0.5 for a, b in zip(values, moved, strict=True))
    return WrittenPrior(family, values, dates)


def _form(family: Family) -> str:
    return f"{family}({', '.join(ARGUMENTS[family])})"


@dataclass(frozen=True)
class Prior:
    """One parameter's distribution, truncated to its bounds."""

    written: WrittenPrior
    bounds: Bounds

    @property
    def distribution(self) -> Distribution:
        return self.written.distribution

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return float(self.distribution.cdf(self.bounds.low)), float(
            self.distribution.cdf(self.bounds.high)
        )

    @property
    def mass(self) -> float:
        return self._ends[1] - self._ends[0]

    def cdf(self, x: Floats) -> Floats:
        return np.asarray((self.distribution.cdf(x) - self._ends[0]) / self.mass)

    def quantile(self, u: Floats) -> Floats:
        values = self.distribution.quantile(self._ends[0] + u * self.mass)
        return np.asarray(np.clip(values, self.bounds.low, self.bounds.high))

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.distribution.log_density(x) - math.log(self.mass))

    def at_logit(self, logit: Floats) -> tuple[Floats, Floats]:
        """Return the parameter, and the log density of its logit."""
        value, log_jacobian = self.bounds.at_logit(logit)
        density = sum(log_jacobian, self.log_density(value))
        return value, np.where(np.isfinite(density), density, -np.inf)
