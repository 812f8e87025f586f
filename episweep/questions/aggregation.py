"""`episweep aggregate`: adding up the regions, and setting their sum against the whole."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from episweep.checks.opening import check_quantity, points_for
from episweep.core.arrays import Floats
from episweep.core.errors import InputError, listing
from episweep.core.messages import log, warn
from episweep.core.options import documented
from episweep.core.tables import Row, frame
from episweep.cube import statistics
from episweep.cube.accepted import Accepted
from episweep.cube.point_sets import Points
from episweep.ensembles.aggregation import Division, divide
from episweep.ensembles.ensemble import Ensemble, paired
from episweep.ensembles.sources import Choice, members, thresholds_of
from episweep.questions.queries import (
    explain_ranges,
    outcome_statistics,
    statistics_of,
    tell_of_horizon,
    threshold_rows,
    without_fit,
)
from episweep.storage.reader import Reader, StoreLike
from episweep.study.regions import Regions
from episweep.study.thresholds import Epsilons, Threshold

if TYPE_CHECKING:
    import pandas as pd

ASSUMPTIONS = {
    "together": "the regions err together, so each quantile is the sum of theirs",
    "independent": "the regions err independently (20,000 seeded draws from their accepted sets)",
}
_DRAWS = 20_000
_MOST_PAIRED = 10_000_000  # points, whose sums are held in memory


@documented
def aggregate(
    store: StoreLike | Reader,
    epsilon: Epsilons = None,
    *,
    regions: Regions = None,
    where: str | None = None,
    quantiles: Sequence[float] = (),
    assume: str = "together",
    outcome: str = "projected",
    posterior: bool = False,
    best: bool = False,
    refined: bool = False,
) -> "pd.DataFrame":
    """Each region's range of projections, and their sum in the row `sum`.

    A region that contains others is listed and not added. A posterior is added draw by draw. For a
    rate per head, the row `sum` is the rate among all the regions' people. It is left empty for
    what cannot be added, such as a day, a share, or peaks that fall on different days.

    Args:
        assume: How the errors of the regions' accepted sets relate, for the sum's quantiles.
            `together` adds their quantiles; `independent` draws from each by itself, which gives a
            narrower range. Without data, `together` adds the regions one point at a time.

    Returns:
        A row for each region, and the row `sum`, with the outcome's min, max and mean, and a column
        such as `q0.5` for each level. A posterior adds sd, and by default the quantiles of a 95 %
        credible interval. Accepted sets have those rows for each threshold, and add epsilon and
        fallback, which marks a region whose best fit stands in for an empty set.
    """
    sets = points_for("aggregate", store, regions, where)
    study = sets[0].reader.study
    levels = statistics.check_levels(quantiles)
    check_quantity(study, outcome)
    if assume not in ASSUMPTIONS:
        raise InputError(f"Unknown assumption '{assume}'. Choose from: {listing(ASSUMPTIONS)}.")
    division = divide(sets, regions is not None, outcome)
    warn(division.warnings)
    chosen = members(sets, Choice(epsilon, posterior, best, refined))
    ensembles = [points for points in chosen if isinstance(points, Ensemble)]
    if len(ensembles) == len(sets):
        return frame(_ensemble_rows(ensembles, division, outcome, levels), study.simulated)
    if ensembles:
        log.info("Only some of these regions have a posterior, so their accepted sets are added.")

    parts = [accepted for accepted in sets if accepted.cube.code in division.parts]
    by_point = division.defined and assume == "together" and _share_their_points(parts)
    if levels and division.defined and not by_point:
        log.warning("The sum's quantiles assume that %s.", ASSUMPTIONS[assume])
    thresholds = thresholds_of(study, epsilon)
    by_region = [threshold_rows(accepted, thresholds, outcome, levels) for accepted in sets]
    tell_of_horizon(sets, by_region, outcome)
    independent = assume == "independent"
    rows = aggregate_rows(sets, by_region, division, thresholds, outcome, levels, independent)
    if by_point:
        total = division.total({x.cube.code: _at_every_point(x, outcome) for x in parts})
        rows[-1] |= statistics.of_values(total, levels)
    explain_ranges(study)
    return frame(without_fit(rows, study, "epsilon", "fallback"), study.simulated)


def _share_their_points(parts: Sequence[Accepted]) -> bool:
    """Tell whether each point is one state of the world for all regions alike, as it is without
    data."""
    first = parts[0].cube
    same = all(part.cube.lattice.dims == first.lattice.dims for part in parts)
    return bool(first.study.without_data and same and first.lattice.size <= _MOST_PAIRED)


def _at_every_point(accepted: Accepted, outcome: str) -> Floats:
    """Return it in the lattice's order, with NaN outside the set."""
    values = np.full(accepted.cube.lattice.size, np.nan)
    for indices, part in accepted.visit(Points.columns, [outcome]):
        values[indices.astype(np.int64)] = part
    return values


def _ensemble_rows(
    ensembles: Sequence[Ensemble], division: Division, outcome: str, levels: Sequence[float]
) -> list[Row]:
    rows = [{"region": x.code} | outcome_statistics(x, outcome, levels) for x in ensembles]
    parts = [ensemble for ensemble in ensembles if ensemble.code in division.parts]
    values = {}
    if division.defined:
        values = {ensemble.code: ensemble.values(outcome) for ensemble in paired(parts)}
    total = np.atleast_1d(division.total(values))
    return [*rows, {"region": "sum"} | statistics_of(ensembles[0], total, levels)]


def aggregate_rows(
    sets: Sequence[Accepted],
    tables: Sequence[Sequence[Row]],
    division: Division,
    thresholds: Sequence[Threshold],
    outcome: str = "projected",
    levels: Sequence[float] = (),
    independent: bool = False,
) -> list[Row]:
    """Return each region's row and their sum, at each threshold.

    `tables` holds the `threshold_rows` of each of `sets`.
    """
    columns = [f"q{level:g}" for level in levels]
    by_region = [
        _with_fallback(accepted, rows, outcome, columns)
        for accepted, rows in zip(sets, tables, strict=True)
    ]
    added = set(division.parts)
    rows: list[Row] = []
    for threshold, group in zip(thresholds, zip(*by_region, strict=True), strict=True):
        parts = [
            (accepted, row)
            for accepted, row in zip(sets, group, strict=True)
            if accepted.cube.code in added
        ]
        total = group[0] | {"region": "sum"}
        total["epsilon"] = math.nan if threshold.unit else threshold.value
        total["fallback"] = any(row["fallback"] for _, row in parts)
        for name in ("min", "max", "mean", *columns):
            total[name] = division.total({row["region"]: row[name] for _, row in parts})
        if independent and levels and division.defined:
            total |= dict(zip(columns, _independent(parts, division, outcome, levels), strict=True))
        rows += [*group, total]
    return rows


def _with_fallback(
    accepted: Accepted, table: Sequence[Row], outcome: str, columns: Sequence[str]
) -> list[Row]:
    rows = []
    needed = not all(row["count"] for row in table)
    best = accepted.below(math.inf).top(1, outcome) if needed else np.empty((0, 3))
    for row in map(dict, table):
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
    parts: Sequence[tuple[Accepted, Row]], division: Division, outcome: str, levels: Sequence[float]
) -> list[float]:
    rng = np.random.default_rng(0)
    drawn = {}
    for accepted, row in parts:
        _, (values,), _ = accepted.below(row["epsilon"]).sample(_DRAWS, outcome)
        values = values[~np.isnan(values)]
        drawn[accepted.cube.code] = rng.choice(values, _DRAWS) if len(values) else row["mean"]
    return list(np.quantile(division.total(drawn), levels))
