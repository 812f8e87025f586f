"""Pairs of parameters that can make up for each other."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.questions.profiles import Profile, ProfiledNames
from episweep.storage.reader import Cube

_TRADED = 2.0  # the factor by which one parameter must be able to make up for another


def trade_offs(profiles: Mapping[ProfiledNames, Profile]) -> dict[ProfiledNames, float]:
    """Return for each pair how strongly its places on the axes go together in the accepted set.

    This is the correlation or, if it is stronger, the partial correlation: with three parameters
    that trade off, a pair may look unrelated until the third is held.
    """
    scores = {}
    for group, profile in profiles.items():
        if len(group) == 1 and np.count_nonzero(profile.accepted) > 1:
            scores[group[0]] = _standard_scores(profile.accepted)
    names = list(scores)
    matrix = np.eye(len(names))
    pairs = {}
    for (i, first), (j, second) in combinations(enumerate(names), 2):
        if (first, second) in profiles:
            pairs[i, j] = first, second
    for (i, j), pair in pairs.items():
        counts = profiles[pair].accepted
        along_rows, along_columns = (scores[name] for name in pair)
        matrix[i, j] = matrix[j, i] = along_rows @ counts @ along_columns / counts.sum()
    # With few points, holding the other parameters would leave nothing to correlate.
    enough = bool(names) and profiles[names[0],].accepted.sum() >= 10 * len(names)
    partial = _partial(matrix) if enough else matrix
    stronger = np.where(np.abs(partial) > np.abs(matrix), partial, matrix)
    return {pair: float(stronger[place]) for place, pair in pairs.items()}


def _standard_scores(counts: Any) -> Floats:
    """Return the standard scores of the places along an axis, which hold so many accepted
    points."""
    shares = counts / counts.sum()
    places = np.arange(len(counts))
    centred = places - shares @ places
    return np.asarray(centred / np.sqrt(shares @ centred**2))


def _partial(correlation: Floats) -> Floats:
    """Partial correlations, from the precision matrix."""
    inverse = np.linalg.pinv(correlation + 1e-6 * np.eye(len(correlation)))
    return np.asarray(-inverse / np.sqrt(np.abs(np.outer(np.diag(inverse), np.diag(inverse)))))


@dataclass(frozen=True)
class Combination:
    """Two parameters that matter only through their product or their ratio."""

    pair: ProfiledNames
    name: str
    value: float  # in the best fit


def combinations_in(cube: Cube, best: Mapping[str, float], level: float) -> list[Combination]:
    """Find the combinations.

    The model is run off the lattice, so that the axes' ends and steps play no part.
    """
    lattice = cube.lattice.binned
    swept = [name for name, axis in lattice.axes.items() if len(axis) > 1]
    names = [name for name in swept if best[name] > 0 and name not in lattice.dated]
    tried = [(pair, power) for pair in combinations(names, 2) for power in (1, -1)]
    if not tried or level == math.inf:
        return []
    # For each: both ways along the combination, and then both ways with the first alone.
    points = {name: np.full((len(tried), 4), value) for name, value in best.items()}
    for i, ((a, b), power) in enumerate(tried):
        points[a][i] *= _TRADED ** np.array([1, -1, 1, -1])
        points[b][i, :2] *= _TRADED ** np.array([-power, power])
    errors = cube.kernel().at({name: x.ravel() for name, x in points.items()}).error
    combined = []
    for ((a, b), power), fits in zip(tried, errors.reshape(-1, 4) <= level, strict=True):
        together = fits[:2]
        alone = fits[2:]
        if together.all() and not alone.any():
            name = f"{a} · {b}" if power > 0 else f"{a} / {b}"
            combined.append(Combination((a, b), name, best[a] * best[b] ** power))
    return combined
