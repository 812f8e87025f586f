"""The accepted sets of a store, and what they project."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis import caveats, checks, horizon, statistics
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.monte_carlo import with_errors
from episweep.analysis.point_sets import Points
from episweep.analysis.quantities import check_condition, check_quantity
from episweep.analysis.tables import Row, frame
from episweep.errors import InputError, suggest
from episweep.messages import log, warn_of
from episweep.storage.reader import Reader, StoreLike
from episweep.study.arrays import Floats
from episweep.study.regions import Regions
from episweep.study.schema import Study, require_data
from episweep.study.thresholds import Threshold, ThresholdLike, parse_thresholds

if TYPE_CHECKING:
    import pandas as pd

Epsilons = ThresholdLike | Iterable[ThresholdLike] | None
_MOST_CELLS = 100_000


def all_points(
    store: StoreLike | Reader, regions: Regions, where: str | None = None
) -> list[Accepted]:
    """Each region's whole cube, with the warnings that every answer from the store must carry."""
    reader = caveats.warned_reader(store)
    check_condition(reader.study, where)
    sets = [Accepted(reader, cube, where=where) for cube in reader.cubes(regions)]
    if reader.study.without_data and reader is not store:  # invalid points bias every answer
        checks.tell(sets)
    return sets


def fitted_points(
    question: str, store: StoreLike | Reader, regions: Regions, where: str | None = None
) -> list[Accepted]:
    """As `all_points`, for a question that needs their errors."""
    sets = all_points(store, regions, where)
    require_data(sets[0].reader.study, f"`{question}`")
    tell_of_prior_draws(sets[0].reader.study)
    return sets


def accepted_sets(
    store: StoreLike | Reader,
    epsilon: ThresholdLike | None,
    regions: Regions,
    where: str | None = None,
) -> list[Accepted]:
    """Each region's set at one threshold: the study's first, unless one is given."""
    sets = all_points(store, regions, where)
    threshold = thresholds_of(sets[0].reader.study, epsilon)[0]
    tell_of_prior_draws(sets[0].reader.study)
    return [each.below(statistics.resolve(each, threshold)) for each in sets]


def tell_of_prior_draws(study: Study) -> None:
    for line in caveats.about_prior_draws(study):
        log.warning("%s", line)


def thresholds_of(study: Study, epsilon: Epsilons) -> list[Threshold]:
    likelihood = study.loss.is_likelihood
    given = [] if epsilon is None else parse_thresholds(epsilon, likelihood)
    if given:
        require_data(study, "A threshold")
    return given or parse_thresholds(study.thresholds, likelihood)


def without_fit(table: "pd.DataFrame", study: Study, *columns: str) -> "pd.DataFrame":
    """These columns say nothing in a study without data."""
    if study.without_data:
        table = table.drop(columns=list(columns))
        table.attrs["without_data"] = True
    return table


def tell_of_horizon(sets: Sequence[Accepted], found: Sequence[Sequence[Row]], outcome: str) -> None:
    """Warn if it cuts `outcome` off at an accepted point. `found`: each set's `threshold_rows`."""
    notes = {}
    for each, rows in zip(sets, found, strict=True):
        widest = each.below(max(row["epsilon"] for row in rows))
        notes[each.cube.code] = about_horizon(widest, outcome)
    warn_of(notes)


def about_horizon(accepted: Accepted, outcome: str) -> list[str]:
    test = horizon.condition(accepted.cube.study, outcome)
    cut_off, count = sum(accepted.visit(_count_holding, test), np.zeros(2)) if test else (0, 0)
    if not cut_off:
        return []
    # Without data the points are all alike, so their share says how much this matters.
    share = cut_off / count if accepted.cube.study.without_data else None
    return horizon.about_cut_off([outcome], share)


def _count_holding(points: Points, test: str) -> Floats:
    return np.array([np.count_nonzero(points.values(test)), len(points)], float)


def threshold_rows(
    accepted: Accepted,
    thresholds: Sequence[Threshold],
    outcome: str,
    levels: Sequence[float],
    by: Sequence[str] = (),
) -> list[Row]:
    """A row for each threshold, and for each combination of values of the axes `by`.

    Those values stand under `by_NAME`, since a parameter may be called `epsilon` or `mean`.
    """
    code, lattice = accepted.cube.code, accepted.cube.lattice
    epsilons = [statistics.resolve(accepted, threshold) for threshold in thresholds]
    summaries = statistics.summarise(accepted, epsilons, outcome, by)
    cells = list(product(*([lattice.shown(name, x) for x in lattice.axes[name]] for name in by)))
    rows: list[Row] = []
    for threshold, epsilon, by_cell in zip(thresholds, epsilons, summaries, strict=True):
        defined = [int(summary.pop("defined")) for summary in by_cell]
        quantiles = statistics.quantiles_by(accepted.below(epsilon), outcome, by, defined, levels)
        undefined = sum(summary["count"] for summary in by_cell) - sum(defined)
        for cell, summary, count, found in zip(cells, by_cell, defined, quantiles, strict=True):
            row: Row = {"region": code}
            row |= {f"by_{name}": value for name, value in zip(by, cell, strict=True)}
            row |= {"epsilon": epsilon, **summary}
            row |= {f"q{level:g}": value for level, value in zip(levels, found, strict=True)}
            if any(each.unit for each in thresholds):
                row["threshold"] = str(threshold)
            rows.append(row | {"defined": count})
        if undefined:
            log.warning("%s: %s is undefined at %d accepted points.", code, outcome, undefined)
    # How often an event happens at all may be the very difference between two policies.
    compares = by or accepted.cube.study.without_data
    if not (compares and any(row["defined"] < row["count"] for row in rows)):
        for row in rows:
            del row["defined"]
    return rows


def query_rows(
    accepted: Accepted,
    thresholds: Sequence[Threshold],
    outcome: str,
    levels: Sequence[float],
    by: Sequence[str] = (),
) -> list[Row]:
    """`threshold_rows`, with their Monte Carlo errors if they are over runs."""
    rows = threshold_rows(accepted, thresholds, outcome, levels, by)
    return with_errors(accepted, rows, outcome, by) if accepted.cube.lattice.runs else rows


def checked_by(sets: Sequence[Accepted], by: str | Iterable[str] | None) -> list[str]:
    texts = [by] if isinstance(by, str) else by or ()
    names = list(dict.fromkeys(" ".join(texts).replace(",", " ").split()))
    for cube, name in product((each.cube for each in sets), names):
        if name in cube.lattice.drawn or name in cube.lattice.hierarchies:
            raise InputError(
                f"by: {name} is drawn in {cube.code}, so no two samples share its value. Name "
                f'axes, or choose a range with --where "{name} < …".'
            )
        if name not in cube.lattice.axes:
            raise InputError(
                f"by: '{name}' is no axis in {cube.code}. {suggest(name, cube.lattice.axes)}"
            )
        if math.prod(cube.lattice.dims.get(x, 1) for x in names) > _MOST_CELLS:
            raise InputError(f"by: these axes span over {_MOST_CELLS:,} rows. Name fewer of them.")
    return names


def query_table(rows: Sequence[Row], study: Study, by: Sequence[str]) -> list[Row]:
    """From `threshold_rows`. An axis's column gets its own name, unless another has that."""
    if any("defined" in row for row in rows):
        rows = [row | {"defined": row.get("defined", row["count"])} for row in rows]
    columns = [name for name in rows[0] if name != "epsilon" or not study.without_data]
    renamed = {f"by_{name}": name for name in by if name not in columns}
    return [{renamed.get(name, name): row[name] for name in columns} for row in rows]


@shared_arguments
def query(
    store: StoreLike,
    epsilon: Epsilons = None,
    *,
    regions: Regions = None,
    where: str | None = None,
    quantiles: Sequence[float] = (),
    outcome: str = "projected",
    by: str | Iterable[str] | None = None,
) -> "pd.DataFrame":
    """The size of each accepted set and the range of what it projects, from one pass.

    Args:
        {store}
        {epsilons}
        {regions}
        {where}
        quantiles: Levels between 0 and 1. They are exact, and take further passes over the store.
        {outcome}
        by: Axes, such as `"doses,t_start"`. Each combination of their values gets a row of its own.
            A relative threshold still refers to the whole region.

    Returns:
        A row for each region and threshold, with the columns region, epsilon (the error that the
        threshold stands for), count (of accepted points), the outcome's min, max and mean, and one
        such as `q0.5` for each level. Relative thresholds add the column threshold, and `by` a
        column for each axis. Without data, every valid point is accepted, and there is no epsilon.
        In both cases, if the outcome is undefined at some points, the column defined counts the
        rest. A store with runs adds mean_se, the mean's Monte Carlo error. If `where` is about what
        happens, such as `size >= 10`, it also adds the chance of that, and chance_se.
    """
    rows, study = answer(store, epsilon, regions, where, quantiles, outcome, by)
    return without_fit(frame(rows, study.simulated), study)


def answer(
    store: StoreLike,
    epsilon: Epsilons,
    regions: Regions,
    where: str | None,
    quantiles: Sequence[float],
    outcome: str,
    by: str | Iterable[str] | None,
) -> tuple[list[Row], Study]:
    """`query`, without the time that pandas takes to import."""
    sets = all_points(store, regions, where)
    study = sets[0].reader.study
    check_quantity(study, outcome)
    thresholds, levels = thresholds_of(study, epsilon), statistics.check_levels(quantiles)
    by = checked_by(sets, by)
    tell_of_prior_draws(study)
    found = [query_rows(each, thresholds, outcome, levels, by) for each in sets]
    tell_of_horizon(sets, found, outcome)
    return query_table([row for rows in found for row in rows], study, by), study


@shared_arguments
def curve(
    store: StoreLike,
    *,
    regions: Regions = None,
    where: str | None = None,
    outcome: str = "projected",
    steps: int = 50,
    up_to: float = 5.0,
) -> "pd.DataFrame":
    """How the accepted set grows with the threshold, from the best error on.

    Args:
        {store}
        {regions}
        {where}
        {outcome}
        steps: How many thresholds, at equal ratios.
        up_to: The last threshold, as a multiple of the region's best error. For a likelihood,
            how far above the best it lies.

    Returns:
        The columns of `query`.
    """
    if not (1 <= steps <= 10_000 and 1 < up_to < math.inf):
        raise InputError("A curve needs 1 to 10,000 steps, and `up_to` above 1. Change them.")
    sets = fitted_points("curve", store, regions, where)
    check_quantity(sets[0].reader.study, outcome)
    found = []
    for each in sets:
        least = statistics.resolve(each, Threshold(1, "x"))
        errors = least * np.geomspace(1, up_to, steps)
        if each.cube.study.loss.is_likelihood and least < math.inf:
            errors = least + np.linspace(0, up_to, steps)
        if errors[-1] > each.cube.ceiling:
            log.warning("%s: the curve ends at the ceiling that `keep` set.", each.cube.code)
            errors = np.linspace(least, each.cube.ceiling, steps)
        thresholds = [Threshold(float(error)) for error in errors]
        found.append(threshold_rows(each, thresholds, outcome, ()))
    tell_of_horizon(sets, found, outcome)
    return frame([row for rows in found for row in rows], sets[0].reader.study.simulated)
