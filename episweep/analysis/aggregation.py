"""Adding up the regions, and setting their sum against the fit of the whole."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis import horizon, statistics
from episweep.analysis.accepted import Accepted
from episweep.analysis.addable import can_be_added
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.draws import CREDIBLE, Draws, required_draws
from episweep.analysis.point_sets import Points
from episweep.analysis.quantities import check_quantity
from episweep.analysis.queries import (
    Epsilons,
    all_points,
    tell_of_horizon,
    tell_of_prior_draws,
    threshold_rows,
    thresholds_of,
    without_fit,
)
from episweep.analysis.tables import Row, frame
from episweep.errors import InputError, listing
from episweep.messages import log, warn_of
from episweep.regions.observations import MISSING
from episweep.regions.totals import find_totals
from episweep.storage.reader import Reader, StoreLike
from episweep.study.regions import Region, Regions
from episweep.study.schema import Study
from episweep.study.text import fold
from episweep.study.thresholds import Threshold

if TYPE_CHECKING:
    import pandas as pd

ASSUMPTIONS = {
    "together": "the regions err together, so each quantile is the sum of theirs",
    "independent": "the regions err independently (20,000 seeded draws from their accepted sets)",
}
_DRAWS = 20_000
_MOST_PAIRED = 10_000_000  # points, whose sums are held in memory


@dataclass(frozen=True)
class Division:
    """Which regions go into the sum."""

    parts: list[str]
    warnings: list[str]
    defined: bool  # False if a part is missing or two parts overlap


def divide(sets: Sequence[Accepted], chosen: bool, outcome: str = "projected") -> Division:
    """`chosen`: the user named the regions."""
    division = divide_regions(sets[0].reader, [each.cube.code for each in sets], chosen)
    if can_be_added([each.cube for each in sets], outcome):
        return division
    name = sets[0].reader.study.projected if outcome == "projected" else outcome
    why = f"There is no sum: {name} is not a number of people on one day, so it cannot be added."
    return Division(division.parts, [why], False)


def divide_regions(reader: Reader, codes: Sequence[str], chosen: bool) -> Division:
    """A region that contains another is a whole. `chosen`: the user named the regions."""
    study, skipped = reader.study, reader.manifest.skipped
    leaves = {region.code: _leaves(study, region) for region in study.regions}
    summed = {region.code for region in study.regions if region.sum_of}
    wholes = {region.code for region in study.regions if region.whole}
    wholes |= {code for code in summed if any(leaves[code] > other for other in leaves.values())}
    found = [code for code in _totals(reader) if code not in wholes]
    wholes |= set(found)
    parts = [code for code in codes if code not in wholes]
    uses = Counter(leaf for code in parts for leaf in leaves[code])
    twice = [code for code in parts if any(uses[leaf] > 1 for leaf in leaves[code])]
    if twice:
        return Division(parts, [f"There is no sum: {listing(twice)} overlap."], False)
    absent = [code for code in leaves if code not in wholes and code not in codes and not chosen]
    missing = [code for code in absent if skipped.get(code, "").startswith(MISSING)]
    if missing:
        remedy = "Name the others with --regions to sum them alone."
        return Division(
            parts, [f"The sum is missing because {listing(missing)} is. {remedy}"], False
        )
    warnings = [f"The sum leaves out {listing(absent, 5)}."] if absent else []
    warnings += [
        f"{code} is the total of other regions, to judge by its series and population, so it "
        "is not added to them. Say so with `whole: true`, or deny it with `whole: false`."
        for code in found
        if code in codes and parts
    ]
    people = {
        region.code: region.population or 0 for region in study.regions if region.code in parts
    }
    return Division(parts, warnings + _about_largest(people), bool(parts))


def _about_largest(people: Mapping[str, int]) -> list[str]:
    """A total that the series did not show. Each level of parts holds its people once more."""
    if len(people) < 3:
        return []
    largest, second = sorted(people, key=lambda code: -people[code])[:2]
    levels = (sum(people.values()) - people[largest]) / max(people[largest], 1)
    several = round(levels) in (2, 3) and people[largest] > 1.2 * people[second] and len(people) > 5
    if not (round(levels) == 1 or several) or abs(levels - round(levels)) > 0.01:
        return []
    share = {1: "as", 2: "half as", 3: "a third as"}[round(levels)]
    return [
        f"{largest} has {share} many people as the others together. If it is their total, the sum "
        "counts everyone twice or more: give each total `whole: true`, or name the others with "
        "--regions."
    ]


def _totals(reader: Reader) -> list[str]:
    """Reading the data finds them. For an earlier release, the store's own series must serve."""
    study, recorded = reader.study, list(reader.manifest.data["totals"])
    if recorded or reader.manifest.revision >= 1:
        return recorded
    regions = [region for region in study.regions if not (region.whole or region.sum_of)]
    if reader.manifest.format_version > 1 and (study.simulated or len(regions) < 4):
        return []  # it missed only totals on several levels
    name, days = next(iter(study.fitted)), min(study.window(r).stop for r in study.regions)
    plain = (x for x in reader.shards() if x.layout.region in regions)
    return find_totals(regions, {x.layout.region.code: x.observed(name)[:days] for x in plain})


def _leaves(study: Study, region: Region, depth: int = 0) -> frozenset[str]:
    if not region.sum_of or depth > 20:
        return frozenset(map(fold, [region.code, *region.aliases]))
    return frozenset().union(*(_leaves(study, m, depth + 1) for m in study.members(region)))


@shared_arguments
def aggregate(
    store: StoreLike,
    epsilon: Epsilons = None,
    *,
    regions: Regions = None,
    where: str | None = None,
    quantiles: Sequence[float] = (),
    assume: str = "together",
    outcome: str = "projected",
    posterior: bool = False,
) -> "pd.DataFrame":
    """Each region's range of projections, and their sum in the row `sum`.

    A region that contains others is listed and not added. A region with no accepted point
    contributes its best fit, and is marked as a fallback. The sum is left empty for what cannot be
    added, such as a day, a rate, or peaks that fall on different days.

    Args:
        {store}
        {epsilons}
        {regions}
        {where}
        quantiles: Levels between 0 and 1.
        assume: How the regions' errors relate, for the sum's quantiles. `together` adds their
            quantiles; `independent` draws from each by itself, which gives a narrower range.
            Without data, `together` adds regions that have the same points one point at a time.
        {outcome}
        posterior: Use the draws that `posterior` has kept, in place of accepted sets. They are
            added draw by draw, whatever `assume` is, so regions that were fitted together err
            together. The columns are then region, min, max, mean, sd and the quantiles, by default
            those of a 95 % credible interval.

    Returns:
        For each threshold, a row for each region and the row `sum`. The columns are region,
        epsilon, the outcome's min, max and mean, fallback, and one such as `q0.5` for each level.
    """
    sets = all_points(store, regions, where)
    reader, levels = sets[0].reader, statistics.check_levels(quantiles)
    check_quantity(reader.study, outcome)
    if assume not in ASSUMPTIONS:
        raise InputError(f"Unknown assumption '{assume}'. Choose from: {listing(ASSUMPTIONS)}.")
    division = divide(sets, regions is not None, outcome)
    for warning in division.warnings:
        log.warning("%s", warning)
    if posterior:
        draws = required_draws(reader, [each.cube for each in sets], epsilon, where)
        for each in draws if horizon.condition(reader.study, outcome) else ():
            if outcome in horizon.cut_off(reader.study, each.at_horizon(), horizon.OF_DRAWS):
                warn_of({each.cube.code: horizon.about_cut_off([outcome])})
        return frame(_posterior_rows(draws, division, outcome, levels), reader.study.simulated)
    tell_of_prior_draws(reader.study)
    parts = [each for each in sets if each.cube.code in division.parts]
    paired = division.defined and assume == "together" and _share_their_points(parts)
    if levels and division.defined and not paired:
        log.warning("The sum's quantiles assume that %s.", ASSUMPTIONS[assume])
    thresholds = thresholds_of(reader.study, epsilon)
    found = [threshold_rows(each, thresholds, outcome, levels) for each in sets]
    tell_of_horizon(sets, found, outcome)
    rows = aggregate_rows(
        sets, found, division, thresholds, outcome, levels, assume == "independent"
    )
    if paired:
        rows[-1] |= _point_by_point(parts, outcome, levels)
    return without_fit(frame(rows, reader.study.simulated), reader.study, "epsilon", "fallback")


def _share_their_points(parts: Sequence[Accepted]) -> bool:
    """Without data, each point is one state of the world for all regions alike."""
    first = parts[0].cube
    same = all(each.cube.lattice.dims == first.lattice.dims for each in parts)
    return bool(first.study.without_data and same and first.lattice.size <= _MOST_PAIRED)


def _point_by_point(parts: Sequence[Accepted], outcome: str, levels: Sequence[float]) -> Row:
    """The sum's statistics, over the points that count in every region."""
    size = parts[0].cube.lattice.size
    total = np.zeros(size)
    for each in parts:
        own = np.full(size, np.nan)
        for indices, values in each.visit(Points.columns, [outcome]):
            own[indices.astype(np.int64)] = values
        total += own
    known = total[~np.isnan(total)]
    known = known if len(known) else np.full(1, np.nan)
    quantiles = {f"q{level:g}": np.quantile(known, level) for level in levels}
    return {"min": known.min(), "max": known.max(), "mean": known.mean(), **quantiles}


def _posterior_rows(
    draws: Sequence[Draws], division: Division, outcome: str, levels: Sequence[float]
) -> list[Row]:
    values = {each.cube.code: each.outcome(outcome) for each in draws}
    parts = [values[code] for code in division.parts] if division.defined else [np.full(2, np.nan)]
    rows: list[Row] = []
    for code, drawn in [*values.items(), ("sum", np.sum(parts, axis=0))]:
        x = drawn[np.isfinite(drawn)]
        if code in values and len(x) < len(drawn):
            log.warning("%s: %s is undefined in some draws, which are left out.", code, outcome)
        x = x if len(x) > 1 else np.full(2, np.nan)
        rows.append(
            {"region": code, "min": x.min(), "max": x.max(), "mean": x.mean(), "sd": x.std(ddof=1)}
            | {f"q{level:g}": np.quantile(x, level) for level in levels or CREDIBLE}
        )
    return rows


def aggregate_rows(
    sets: Sequence[Accepted],
    found: Sequence[Sequence[Row]],
    division: Division,
    thresholds: Sequence[Threshold],
    outcome: str = "projected",
    levels: Sequence[float] = (),
    independent: bool = False,
) -> list[Row]:
    """`found` holds the `threshold_rows` of each of `sets`."""
    columns = [f"q{level:g}" for level in levels]
    by_region = [
        _with_fallback(e, rows, outcome, columns) for e, rows in zip(sets, found, strict=True)
    ]
    rows: list[Row] = []
    for threshold, group in zip(thresholds, zip(*by_region, strict=True), strict=True):
        parts = [
            (e, row) for e, row in zip(sets, group, strict=True) if e.cube.code in division.parts
        ]
        total = group[0] | {
            "region": "sum",
            "epsilon": math.nan if threshold.unit else threshold.value,
            "fallback": any(row["fallback"] for _, row in parts),
        }
        for name in ("min", "max", "mean", *columns):
            total[name] = sum(row[name] for _, row in parts) if division.defined else math.nan
        if independent and levels and division.defined:
            total |= dict(zip(columns, _independent(parts, outcome, levels), strict=True))
        rows += [*group, total]
    return rows


def _with_fallback(
    accepted: Accepted, found: Sequence[Row], outcome: str, columns: Sequence[str]
) -> list[Row]:
    rows, needed = [], not all(row["count"] for row in found)
    best = accepted.below(math.inf).top(1, outcome) if needed else np.empty((0, 3))
    for row in map(dict, found):
        empty = not row.pop("count")
        row.pop("defined", None)
        if empty:
            row |= dict.fromkeys(
                ("min", "max", "mean", *columns), best[0, 2] if len(best) else math.nan
            )
        leading = dict(list(row.items())[:5])  # `fallback` stands between these and the quantiles
        rows.append(leading | {"fallback": empty} | row)
    return rows


def _independent(
    parts: Sequence[tuple[Accepted, Row]], outcome: str, levels: Sequence[float]
) -> list[float]:
    rng, total = np.random.default_rng(0), np.zeros(_DRAWS)
    for accepted, row in parts:
        _, (values,), _ = accepted.below(row["epsilon"]).sample(_DRAWS, outcome)
        values = values[~np.isnan(values)]
        total += rng.choice(values, _DRAWS) if len(values) else row["mean"]
    return list(np.quantile(total, levels))
