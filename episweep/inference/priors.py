"""A region's priors, and the unbounded space in which the sampler moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.errors import InputError
from episweep.kernels.kernel import Kernel
from episweep.study.arrays import Floats
from episweep.study.parameters import Parameter, free_parameters
from episweep.study.priors import Prior, WrittenPrior, parse_prior

_TINY = 1e-14


def priors_of(kernel: Kernel) -> dict[str, Prior]:
    """For each parameter that is free in this region."""
    found = {}
    for parameter in free_parameters(kernel.study, kernel.region):
        name, ends = parameter.name, (parameter.bounds.low, parameter.bounds.high)
        try:
            found[name] = _written(kernel, parameter).cut(ends)
        except ValueError as error:
            raise InputError(f"The prior of {name} in {kernel.region.code}: {error}") from None
    return found


def _written(kernel: Kernel, parameter: Parameter) -> WrittenPrior:
    if parameter.prior:
        return parse_prior(parameter.prior, kernel.study.start)
    if parameter.on_log_axis and parameter.bounds.low <= 0:
        raise InputError(
            f"{parameter.name} is on a log axis and its bounds reach 0, where a uniform prior on "
            "that scale has no end. Give it a prior, or a lower bound above 0."
        )
    ends = parameter.bounds.low, parameter.bounds.high
    return WrittenPrior("loguniform" if parameter.on_log_axis else "uniform", ends)


class Density:
    """A region's prior and likelihood, as a `smc.TargetDensity`. Its coordinates are the logits."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.priors = kernel, priors_of(kernel)
        self.dimensions = len(self.priors)
        self._fitted = kernel.to_last_fitted_day()
        self._others = kernel.lattice.point(0)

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
