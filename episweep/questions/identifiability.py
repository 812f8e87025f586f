"""Which parameters the data pins down, which trade off, and which press against an edge."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.checks import sweeps
from episweep.checks.opening import points_for
from episweep.core import limits
from episweep.core.arrays import Floats
from episweep.core.errors import listing
from episweep.core.messages import by_text, log, warn
from episweep.core.options import documented
from episweep.core.tables import Row, frame
from episweep.cube import statistics
from episweep.cube.above_ceiling import possible_values
from episweep.cube.accepted import Accepted
from episweep.ensembles.sources import at_threshold
from episweep.questions.polished import polish
from episweep.questions.profiles import Profile, ProfiledNames, profiles
from episweep.questions.trade_offs import Combination, combinations_in, trade_offs
from episweep.storage.reader import Cube, StoreLike
from episweep.study.regions import Regions
from episweep.study.space.lattice import Lattice
from episweep.study.space.priors import Prior
from episweep.study.thresholds import ThresholdLike, as_stored, half_chi_square

if TYPE_CHECKING:
    import pandas as pd

PINNED = "pinned down"
LOOSE = "loosely bounded"
FREE = "not identified"
EMPTY = "no accepted points"
UNKNOWN = "keep is too low to tell"
TOO_MANY = "too many parameters to tell"
NOISY = "not judged, as the error has noise"
_NARROW = 1.5  # a range's greatest value over its least
_NARROW_DAYS = 7  # a date's range
_FAR = 10  # a bound that lies so many times beyond the best value is as good as none
MOST = 0.5  # of an axis, or of a prior
_TRADE_OFF = 0.6
_MOST_PAIR_CELLS = 250_000


def survey(accepted: Accepted) -> dict[ProfiledNames, Profile]:
    """Return the profile of every swept parameter and, unless they are very many, of every pair."""
    lengths = {name: n for name, n in accepted.cube.lattice.binned.dims.items() if n > 1}
    paired = lengths if len(lengths) <= limits.SWEPT else ()
    pairs = []
    for first, second in combinations(paired, 2):
        if lengths[first] * lengths[second] <= _MOST_PAIR_CELLS:
            pairs.append((first, second))
    return profiles(accepted, [*((name,) for name in lengths), *pairs])


def clearly_worse(cube: Cube, least: float, best: Mapping[str, float]) -> float:
    """Return the error above which the data speaks against a value. It depends on no threshold."""
    if cube.study.loss.is_likelihood or least == math.inf:
        return least + half_chi_square(0.95)
    # Twice a nearly perfect fit's error is still none.
    return max(2 * least, min(sweeps.error_if_slightly_off(cube.kernel(), best), 1e300))


def _bound(values: Floats, errors: Floats, level: float, ceiling: float) -> float | None:
    """Return the last value that fits, on a profile that runs outward from its best; None if
    unbounded."""
    last = np.flatnonzero(errors <= min(level, ceiling))[-1]
    if last + 1 < len(errors) and level <= ceiling:
        return float(values[last])
    # The axis or the ceiling ends the profile early. A steady rise is carried on as a parabola.
    rises = np.minimum(errors[: last + 2], ceiling) - errors[0]
    ends_with_axis = last + 1 == len(errors)
    is_steady = not np.any(np.diff(rises) < 0)
    if rises[-1] <= 0 or (ends_with_axis and not is_steady):
        return None
    distance = values[len(rises) - 1] - values[0]
    reach = distance * math.sqrt((level - errors[0]) / rises[-1])
    return float(values[0] + reach)


def _verdict(
    lattice: Lattice, name: str, errors: Floats, level: float, ceiling: float, possible: Any
) -> str:
    """Judge a parameter by its profile.

    `possible` marks the values at which an infinite error means only: above the ceiling.
    """
    least = int(errors.argmin())
    axis = lattice.axes[name]
    bounds = []
    if errors[least] == math.inf:
        return EMPTY
    # Any other value is ruled out by the model or by `where`, and not by the data.
    judged = np.isfinite(errors) | possible
    positive = axis[0] > 0 and name not in lattice.dated
    size = max(np.ptp(axis), abs(axis[least]))
    far = math.log(_FAR) if positive else _FAR * size
    scale = np.log(axis) if positive else axis
    for way in (-1, 1):
        outward = np.arange(len(axis))[least::way]
        outward = outward[judged[outward]]
        bound = _bound(scale[outward], errors[outward], level, ceiling)
        if bound is not None and (bound in scale or abs(bound - scale[least]) <= far):
            bounds.append(bound)
    hidden = level > ceiling and np.isinf(errors[judged]).any()  # the rise may be far steeper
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


@dataclass(frozen=True)
class _Judgement:
    verdicts: dict[str, str]
    edges: dict[str, str]
    combined: list[Combination]


def verdict_on(prior: Prior, draws: Floats, dated: bool) -> str:
    """Judge a parameter by its posterior, on the same measure.

    The prior must not be what narrows it.
    """
    low, high = np.quantile(draws, [0.025, 0.975])
    of_prior = float(np.ptp(prior.cdf(np.array([low, high]))))
    if of_prior > 0.85:
        return FREE
    size = max(abs(low), abs(high))
    narrow = _NARROW_DAYS if dated else size * (1 - 1 / _NARROW)
    return PINNED if high - low <= narrow and of_prior <= MOST else LOOSE


def _judge_lattice(accepted: Accepted, errors: Mapping[str, Floats]) -> _Judgement:
    cube = accepted.cube
    least = cube.best[0]
    best = cube.lattice.point(cube.best[1])
    level = clearly_worse(cube, least, best)
    possible = possible_values(accepted) if cube.is_cut and errors else {}
    lowest = min((profile.min() for profile in errors.values()), default=math.inf)
    raised = level + lowest - least if lowest < math.inf else level  # by a condition
    judged = {
        name: _verdict(cube.lattice, name, profile, raised, cube.ceiling, possible.get(name, False))
        for name, profile in errors.items()
    }
    edges = {name: _edge(profile) for name, profile in errors.items()}
    return _Judgement(judged, edges, combinations_in(cube, best, level))


def _judge_samples(accepted: Accepted, errors: Mapping[str, Floats]) -> _Judgement:
    cube = accepted.cube
    polished = polish(accepted)
    if polished is None:
        judged = {}
        for name, profile in errors.items():
            judged[name] = TOO_MANY if profile.min() < math.inf else EMPTY
        return _Judgement(judged, dict.fromkeys(errors, ""), [])
    judged = {}
    edges = {}
    in_a_tail = cube.lattice.edges(polished.best)
    for name, profile in polished.errors.items():
        # An axis's values may all miss the optimum, so each profile is held to its own least.
        level = clearly_worse(cube, profile.min(), polished.best)
        judged[name] = _verdict(polished.lattice, name, profile, level, math.inf, False)
        # An optimised profile is never quite flat, and its least then lies anywhere.
        if profile.min() == math.inf or np.ptp(profile) <= 0.01 * (level - profile.min()):
            edges[name] = ""
        elif name in cube.lattice.drawn:
            is_low = cube.lattice.drawn[name].prior.cdf(np.array(polished.best[name])) < 0.5
            side = "lower" if is_low else "upper"
            edges[name] = side if name in in_a_tail else ""
        else:
            edges[name] = _edge(profile)
    optimum = {name: np.array([value]) for name, value in polished.best.items()}
    (least,) = cube.kernel().at(optimum).error
    level = clearly_worse(cube, least, polished.best)
    return _Judgement(judged, edges, combinations_in(cube, polished.best, level))


def _edge(errors: Floats) -> str:
    """Return the end of the axis at which a profile is least, if any."""
    if np.all(errors == errors[0]):
        return ""
    return {0: "lower", len(errors) - 1: "upper"}.get(int(errors.argmin()), "")


def accepted_ranges(
    accepted: Accepted, name: str, profile: Profile, epsilons: Sequence[float]
) -> list[tuple[Any, Any]]:
    """Return a parameter's least and greatest accepted value at each threshold; NaN if there is
    none."""
    lattice = accepted.cube.lattice
    if name in lattice.drawn:
        rows = statistics.summarise(accepted, epsilons, name)
        ranges = [[row["min"], row["max"]] if row["count"] else [] for (row,) in rows]
    else:
        stored = as_stored(epsilons, accepted.cube.study.precision).tolist()
        ranges = [lattice.axes[name][profile.error < epsilon].tolist() for epsilon in stored]

    def ends(values: Sequence[float]) -> tuple[Any, Any]:
        if not values:
            return np.nan, np.nan
        return lattice.shown(name, values[0]), lattice.shown(name, values[-1])

    return list(map(ends, ranges))


def verdicts(
    accepted: Accepted, surveyed: Mapping[ProfiledNames, Profile]
) -> tuple[list[Row], list[Combination]]:
    cube = accepted.cube
    lattice = accepted.cube.lattice
    errors = {group[0]: profile.error for group, profile in surveyed.items() if len(group) == 1}
    if cube.study.stochastic:
        judged = _Judgement(dict.fromkeys(errors, NOISY), dict.fromkeys(errors, ""), [])
    else:
        judged = (_judge_samples if lattice.drawn else _judge_lattice)(accepted, errors)
    strong = [pair for pair, value in trade_offs(surveyed).items() if abs(value) >= _TRADE_OFF]
    strong += [
        combination.pair for combination in judged.combined if combination.pair not in strong
    ]
    best = _best_values(accepted, errors)
    rows = []
    for name in errors:
        ((low, high),) = accepted_ranges(accepted, name, surveyed[name,], [accepted.epsilon])
        is_combined = any(name in combination.pair for combination in judged.combined)
        verdict = FREE if is_combined else judged.verdicts[name]
        if verdict == PINNED and _fills_its_axis(accepted, errors[name]):
            verdict = LOOSE  # that it is narrow then rests on the axis
        partners = [other for pair in strong if name in pair for other in pair if other != name]
        rows.append(
            {
                "region": cube.code,
                "parameter": name,
                "best": lattice.shown(name, best[name]) if best else np.nan,
                "low": low,
                "high": high,
                "verdict": verdict,
                "edge": judged.edges[name],
                "trades_off_with": " ".join(partners),
            }
        )
    return rows, judged.combined


def _fills_its_axis(accepted: Accepted, errors: Floats) -> bool:
    """Whether most values are accepted, and not just because the threshold is lax."""
    cube = accepted.cube
    level = clearly_worse(cube, errors.min(), cube.lattice.point(cube.best[1]))
    return bool(np.mean(errors < min(accepted.epsilon, level)) > MOST)


def _best_values(accepted: Accepted, errors: Mapping[str, Floats]) -> dict[str, float]:
    """Return the best fit's values; none if no point is valid."""
    lattice = accepted.cube.lattice
    if not any(profile.min() < math.inf for profile in errors.values()):
        return {}
    if lattice.drawn:
        return lattice.point(int(accepted.below(math.inf).top(1)[0, 0]))
    return {name: lattice.axes[name][profile.argmin()] for name, profile in errors.items()}


def about_parameters(verdicts: Sequence[Row]) -> list[str]:
    regions = len({row["region"] for row in verdicts})
    unidentified = [row["parameter"] for row in verdicts if row["verdict"] == FREE]
    free = Counter(unidentified).most_common()
    if not free:
        return []
    which = listing(
        f"{name} (in {n} of {regions} regions)" if regions > 1 else name for name, n in free
    )
    return [f"The data does not identify {which}: it is fitted about as well by other values."]


@documented
def identify(
    store: StoreLike,
    epsilon: ThresholdLike | None = None,
    *,
    regions: Regions = None,
    where: str | None = None,
) -> "pd.DataFrame":
    """What the data says about each swept parameter.

    The verdict comes from how the least error rises along the parameter, whatever the threshold.

    Returns:
        The columns region, parameter, best, low and high (the accepted range), verdict, edge (the
        end of the axis at which the error is least, if any) and trades_off_with.
        `attrs["combinations"]` lists the products and ratios through which alone two parameters
        matter, each with region, name and value.
    """
    sets = [at_threshold(x, epsilon) for x in points_for("identify", store, regions, where)]
    warn(sweeps.findings(sets))
    rows = []
    products = []
    notes = {}
    for accepted in sets:
        judged, combined = verdicts(accepted, survey(accepted))
        code = accepted.cube.code
        rows += judged
        products += [{"region": code, "name": x.name, "value": x.value} for x in combined]
        notes[code] = [f"only {x.name} matters, and not each by itself." for x in combined]
    for line in by_text(notes):
        log.info("%s", line)
    table = frame(rows, sets[0].cube.study.simulated)
    table.attrs["combinations"] = products
    return table
