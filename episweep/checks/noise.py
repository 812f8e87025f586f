"""The noise of a particle filter's errors, measured by running it again with fresh numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import listing
from episweep.core.tables import Row
from episweep.cube.accepted import Accepted
from episweep.kernels.kernel import Kernel
from episweep.study.stochastic import RUN

# Standard deviations of -ln L. A 95 % region reaches 1.92 above the best.
_ENOUGH = 0.3  # the sd of the error at which its noise no longer matters
TOO_NOISY = 0.5
_FOR_SAMPLING = 0.7  # near 1 a sampler costs least (Doucet et al., 2015), and tails are noisier
_FEWEST_PARTICLES = 64
NEAR_BEST = 3
_REPEATS = 10
_NEAR = 3  # above the least -ln L
_MORE_CANDIDATES = 7
_EPIDEMICS = 400
MOST_EPIDEMICS = 1000  # for a band or a scenario; each costs a run of the filter
# Separate runs choose the best point and score it, so that its luck does not count twice.
# The sweep is run 0. A point is chosen and scored by different runs, as choosing biases.
_CHOOSING = range(1, 6)
_SCORING = range(6, 16)


def repeated(points: Mapping[str, Floats], runs: range) -> dict[str, Floats]:
    """Return all the points, once for each of these runs of the filter."""
    count = len(next(iter(points.values())))
    tiled = {name: np.tile(values, len(runs)) for name, values in points.items()}
    return tiled | {RUN: np.repeat(runs, count)}


def enough_epidemics(points: Mapping[str, Floats], most: int | None) -> dict[str, Floats]:
    """Repeat a few points many times, since a filter leaves only one epidemic at each."""
    times = min(most or _EPIDEMICS, _EPIDEMICS) // len(next(iter(points.values())))
    return repeated(points, range(max(times, 1)))


def measure(kernel: Kernel, indices: Floats) -> float:
    """Return the sd of the error near the best of these lattice points; inf if a filter fails
    there."""
    points = kernel.lattice.points(indices[:NEAR_BEST].astype(np.int64))
    errors = kernel.to_last_fitted_day().at(repeated(points, range(1, _REPEATS + 1))).error
    errors = errors.reshape(_REPEATS, -1)
    # On a coarse lattice the second best may be a poor fit, and those are far noisier.
    near = errors[:, errors.min(axis=0) <= errors.min() + _NEAR]
    if not np.isfinite(near).all():
        return math.inf
    return math.sqrt(near.var(axis=0, ddof=1).mean())


def _enough_runs(sd: float, runs: int) -> int:
    """Return the particles that would do, to two digits.

    The variance falls as one over their number.
    """
    needed = runs * (sd / _ENOUGH) ** 2 if sd < math.inf else 10 * runs
    needed = max(needed, _FEWEST_PARTICLES)
    unit = 10 ** (math.floor(math.log10(needed)) - 1)
    return int(math.ceil(needed / unit) * unit)


def about_noise(sds: Mapping[str, float], runs: int) -> str:
    """Describe the noise of the noisiest region, given each region's sd."""
    worst = max(sds.values())
    where = listing(sorted(sds, key=sds.__getitem__, reverse=True), 4)
    enough = f"`runs: {_enough_runs(worst, runs)}`"
    if worst == math.inf:
        return (
            f"{where}: even near the best points, the filter sometimes loses all its particles. "
            f"Try {enough}, or a likelihood with more scatter."
        )
    size = f"up to {worst:.2g}" if len(sds) > 1 else f"{worst:.2g}"
    line = f"{where}: near the best points, the filter's error has a noise (sd) of {size}"
    if worst <= TOO_NOISY:
        return f"{line}. For {_ENOUGH}, which is little enough, {enough} would do."
    return (
        f"{line}, so chance decides which points are best or accepted. {enough} would bring it to "
        f"{_ENOUGH}. A posterior is right in spite of it."
    )


def for_sampling(kernel: Kernel, indices: Floats, regions: int) -> Kernel:
    """Return the kernel with no more particles than a sampler needs, which is exact with any
    number.

    The noise of so many `regions` adds up.
    """
    assert kernel.study.stochastic
    chance = kernel.study.stochastic
    wanted = _FOR_SAMPLING / math.sqrt(regions)
    runs = _FEWEST_PARTICLES
    while runs < chance.runs:
        fewer = {"stochastic": chance.model_copy(update={"runs": runs})}
        trial = replace(kernel, study=kernel.study.model_copy(update=fewer))
        if measure(trial, indices) <= wanted:
            return trial
        runs = runs * 3 // 2
    return kernel


class _Score(NamedTuple):
    error: float
    error_se: float
    results: dict[str, float]  # medians over the filtered epidemics


def _score(kernel: Kernel, index: int, runs: range, names: Sequence[str]) -> _Score:
    """It is the likelihood that is unbiased, so that is averaged, and not its logarithm."""
    end = kernel.at_horizon(repeated(kernel.lattice.points(np.array([index])), runs))
    errors = end["error"]
    valid = end["error"] < np.inf
    if not valid.any():
        return _Score(math.inf, math.nan, dict.fromkeys(names, math.nan))
    likelihoods = np.exp(errors.min() - errors)
    results = {}
    for name in names:
        values = np.broadcast_to(end[name], len(runs))
        known = values[valid & ~np.isnan(values)]
        results[name] = float(np.median(known)) if len(known) else math.nan
    se = likelihoods.std(ddof=1) / likelihoods.mean() / math.sqrt(len(runs))
    return _Score(errors.min() - math.log(likelihoods.mean()), se, results)


def rescored_best(
    accepted: Accepted, count: int, names: Sequence[str]
) -> list[tuple[int, float, Row]]:
    """Choose the best points by new runs of the filter.

    Return each one's index, error and further columns.
    """
    kernel = accepted.cube.kernel()
    swept = accepted.top(count + _MORE_CANDIDATES)
    errors = {int(index): error for index, error in swept.tolist()}

    def best_first(indices: Sequence[int], runs: range) -> list[tuple[int, _Score]]:
        scores = accepted.reader.map(_score, ((kernel, x, runs, names) for x in indices))
        return sorted(zip(indices, scores, strict=True), key=lambda pair: pair[1].error)

    candidates = list(errors)
    if len(candidates) > count:
        candidates = [index for index, _ in best_first(candidates, _CHOOSING)[:count]]
    return [
        (index, x.error, x.results | {"error_se": x.error_se, "swept_error": errors[index]})
        for index, x in best_first(candidates, _SCORING)
    ]
