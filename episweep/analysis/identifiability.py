"""Which parameters the data pins down, which trade off, and which press against an edge."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.analysis import checks
from episweep.analysis.above_ceiling import possible_values
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.profiles import Names, Profile, profiles
from episweep.analysis.queries import accepted_sets
from episweep.analysis.tables import Row, frame
from episweep.errors import listing
from episweep.messages import by_text, log
from episweep.storage.reader import Cube, StoreLike
from episweep.study.lattice import Floats
from episweep.study.regions import Regions
from episweep.study.thresholds import ThresholdLike, half_chi_square

if TYPE_CHECKING:
    import pandas as pd

PINNED, LOOSE, FREE, EMPTY = (
    "pinned down",
    "loosely bounded",
    "not identified",
    "no accepted points",
)
UNKNOWN = "keep is too low to tell"
_NARROW, _NARROW_DAYS = 1.5, 7  # a range's greatest value over its least, or a date's range
_FAR = 10  # a bound that lies so many times beyond the best value is as good as none
_TRADED = 2.0  # the factor by which one parameter must be able to make up for another
_TRADE_OFF = 0.6
_MOST_PAIR_CELLS = 250_000


def survey(accepted: Accepted) -> dict[Names, Profile]:
    """The profile of every axis and every pair of axes."""
    lengths = {name: len(x) for name, x in accepted.cube.lattice.axes.items() if len(x) > 1}
    pairs = [
        p for p in combinations(lengths, 2) if lengths[p[0]] * lengths[p[1]] <= _MOST_PAIR_CELLS
    ]
    return profiles(accepted, [*((name,) for name in lengths), *pairs])


def trade_offs(found: Mapping[Names, Profile]) -> dict[Names, float]:
    """For each pair, how strongly its places on the axes go together in the accepted set.

    This is the correlation or, if it is stronger, the partial correlation: with three parameters
    that trade off, a pair may look unrelated until the third is held.
    """
    scores = {}
    for group, profile in found.items():
        if len(group) == 1 and np.count_nonzero(profile.accepted) > 1:
            scores[group[0]] = _standard_scores(profile.accepted)
    names = list(scores)
    matrix = np.eye(len(names))
    pairs = {(i, j): (names[i], names[j]) for i, j in combinations(range(len(names)), 2)}
    pairs = {place: pair for place, pair in pairs.items() if pair in found}
    for (i, j), pair in pairs.items():
        counts = found[pair].accepted
        matrix[i, j] = matrix[j, i] = scores[pair[0]] @ counts @ scores[pair[1]] / counts.sum()
    # With few points, holding the other parameters would leave nothing to correlate.
    enough = bool(names) and found[names[0],].accepted.sum() >= 10 * len(names)
    partial = _partial(matrix) if enough else matrix
    return {pair: float(max(matrix[ij], partial[ij], key=abs)) for ij, pair in pairs.items()}


def _standard_scores(counts: Any) -> Floats:
    """Of the places along an axis, which hold so many accepted points."""
    shares, places = counts / counts.sum(), np.arange(len(counts))
    centred = places - shares @ places
    return np.asarray(centred / np.sqrt(shares @ centred**2))


def _partial(correlation: Floats) -> Floats:
    """Partial correlations, from the precision matrix."""
    inverse = np.linalg.pinv(correlation + 1e-6 * np.eye(len(correlation)))
    return np.asarray(-inverse / np.sqrt(np.abs(np.outer(np.diag(inverse), np.diag(inverse)))))


def clearly_worse(cube: Cube) -> float:
    """The error above which the data speaks against a value. It depends on no threshold."""
    best, study = cube.best[0], cube.study
    if study.loss.is_likelihood or best == math.inf:
        return best + half_chi_square(0.95)
    # Twice a nearly perfect fit's error is still none.
    return max(2 * best, min(checks.error_if_slightly_off(cube.kernel(), cube.best[1]), 1e300))


@dataclass(frozen=True)
class Combination:
    """Two parameters that matter only through their product or their ratio."""

    pair: Names
    name: str
    value: float  # in the best fit


def combinations_in(cube: Cube, level: float) -> list[Combination]:
    """The model is run off the lattice, so that the axes' ends and steps play no part."""
    lattice, best = cube.lattice, cube.lattice.point(cube.best[1])
    names = [
        n for n, x in lattice.axes.items() if len(x) > 1 and best[n] > 0 and n not in lattice.dated
    ]
    tried = [(pair, power) for pair in combinations(names, 2) for power in (1, -1)]
    if not tried or level == math.inf:
        return []
    # For each: both ways along the combination, and then both ways with the first alone.
    points = {name: np.full((len(tried), 4), value) for name, value in best.items()}
    for i, ((a, b), power) in enumerate(tried):
        points[a][i] *= _TRADED ** np.array([1, -1, 1, -1])
        points[b][i, :2] *= _TRADED ** np.array([-power, power])
    errors = cube.kernel().at({name: x.ravel() for name, x in points.items()}).error
    found = []
    for ((a, b), power), fits in zip(tried, errors.reshape(-1, 4) <= level, strict=True):
        together, alone = fits[:2], fits[2:]
        if together.all() and not alone.any():
            name = f"{a} · {b}" if power > 0 else f"{a} / {b}"
            found.append(Combination((a, b), name, best[a] * best[b] ** power))
    return found


def _bound(values: Floats, errors: Floats, level: float, ceiling: float) -> float | None:
    """The last value that fits, on a profile that runs outward from its best; None if unbounded."""
    last = np.flatnonzero(errors <= min(level, ceiling))[-1]
    if last + 1 < len(errors) and level <= ceiling:
        return float(values[last])
    # The axis or the ceiling ends the profile early. A steady rise is carried on as a parabola.
    rises = np.minimum(errors[: last + 2], ceiling) - errors[0]
    if rises[-1] <= 0 or (last + 1 == len(errors) and np.any(np.diff(rises) < 0)):
        return None
    reach = (values[len(rises) - 1] - values[0]) * math.sqrt((level - errors[0]) / rises[-1])
    return float(values[0] + reach)


def _verdict(cube: Cube, name: str, errors: Floats, level: float, possible: Any) -> str:
    """`possible` marks the values at which an infinite error means only: above the ceiling."""
    lattice, least = cube.lattice, int(errors.argmin())
    axis, bounds = lattice.axes[name], []
    if errors[least] == math.inf:
        return EMPTY
    # Any other value is ruled out by the model or by `where`, and not by the data.
    judged = np.isfinite(errors) | possible
    positive = axis[0] > 0 and name not in lattice.dated
    far = math.log(_FAR) if positive else _FAR * max(np.ptp(axis), abs(axis[least]))
    scale = np.log(axis) if positive else axis
    for way in (-1, 1):
        outward = np.arange(len(axis))[least::way]
        outward = outward[judged[outward]]
        bound = _bound(scale[outward], errors[outward], level, cube.ceiling)
        if bound is not None and (bound in scale or abs(bound - scale[least]) <= far):
            bounds.append(bound)
    hidden = level > cube.ceiling and np.isinf(errors[judged]).any()  # the rise may be far steeper
    if len(bounds) == 2:
        if positive:
            narrow = math.log(_NARROW)
        elif name in lattice.dated:
            narrow = _NARROW_DAYS
        else:
            narrow = max(map(abs, bounds)) * (1 - 1 / _NARROW)
        if bounds[1] - bounds[0] <= narrow * (1 + 1e-9):
            return PINNED
    if hidden:
        return UNKNOWN
    return LOOSE if bounds else FREE


def verdicts(
    accepted: Accepted, found: Mapping[Names, Profile]
) -> tuple[list[Row], list[Combination]]:
    cube, lattice = accepted.cube, accepted.cube.lattice
    level = clearly_worse(cube)
    possible = possible_values(accepted) if cube.is_cut and found else {}
    lowest = min((each.error.min() for each in found.values()), default=math.inf)
    raised = level + lowest - cube.best[0] if lowest < math.inf else level  # by a condition
    strong = [pair for pair, value in trade_offs(found).items() if abs(value) >= _TRADE_OFF]
    combined, rows = combinations_in(cube, level), []
    strong += [each.pair for each in combined if each.pair not in strong]
    for name in (group[0] for group in found if len(group) == 1):
        profile, axis = found[name,], lattice.axes[name]
        inside, least = np.flatnonzero(profile.accepted), int(profile.error.argmin())
        valid, flat = np.isfinite(profile.error[least]), np.all(profile.error == profile.error[0])
        if any(name in each.pair for each in combined):
            verdict = FREE
        else:
            verdict = _verdict(cube, name, profile.error, raised, possible.get(name, False))
        partners = [b if a == name else a for a, b in strong if name in (a, b)]
        rows.append(
            {
                "region": cube.code,
                "parameter": name,
                "best": lattice.shown(name, axis[least]) if valid else np.nan,
                "low": lattice.shown(name, axis[inside[0]]) if len(inside) else np.nan,
                "high": lattice.shown(name, axis[inside[-1]]) if len(inside) else np.nan,
                "verdict": verdict,
                "edge": "" if flat else {0: "lower", len(axis) - 1: "upper"}.get(least, ""),
                "trades_off_with": " ".join(partners),
            }
        )
    return rows, combined


def about_parameters(verdicts: Sequence[Row]) -> list[str]:
    regions = len({row["region"] for row in verdicts})
    free = Counter(row["parameter"] for row in verdicts if row["verdict"] == FREE).most_common()
    if not free:
        return []
    which = listing(
        f"{name} (in {n} of {regions} regions)" if regions > 1 else name for name, n in free
    )
    return [f"The data does not identify {which}: it is fitted about as well by other values."]


@shared_arguments
def identify(
    store: StoreLike,
    epsilon: ThresholdLike | None = None,
    *,
    regions: Regions = None,
    where: str | None = None,
) -> "pd.DataFrame":
    """What the data says about each swept parameter.

    The verdict comes from how the least error rises along the parameter, whatever the threshold.

    Args:
        {store}
        {epsilon}
        {regions}
        {where}

    Returns:
        The columns region, parameter, best, low and high (the accepted range), verdict, edge (the
        end of the axis at which the error is least, if any) and trades_off_with.
        `attrs["combinations"]` lists the products and ratios through which alone two parameters
        matter, each with region, name and value.
    """
    sets = accepted_sets(store, epsilon, regions, where)
    checks.tell(sets)
    rows, products, notes = [], [], {}
    for each in sets:
        own, combined = verdicts(each, survey(each))
        code = each.cube.code
        rows += own
        products += [{"region": code, "name": x.name, "value": x.value} for x in combined]
        notes[code] = [f"only {x.name} matters, and not each by itself." for x in combined]
    for line in by_text(notes):
        log.info("%s", line)
    table = frame(rows, sets[0].cube.study.simulated)
    table.attrs["combinations"] = products
    return table
