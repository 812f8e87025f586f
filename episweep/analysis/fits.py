"""The best fits, as rows of a table, and the warnings on them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis import caveats, checks, horizon, noise
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.queries import fitted_points
from episweep.analysis.tables import Row, frame
from episweep.errors import InputError, listing
from episweep.messages import log, verdict_log, warn_of
from episweep.storage.reader import StoreLike
from episweep.study.arrays import Floats
from episweep.study.expressions import read_model_value
from episweep.study.lattice import Lattice
from episweep.study.regions import Regions
from episweep.study.schema import Study
from episweep.study.stochastic import RUN

if TYPE_CHECKING:
    import pandas as pd


def fit_row(
    study: Study,
    lattice: Lattice,
    error: float,
    point: Mapping[str, float],
    results: Mapping[str, float],
) -> Row:
    """One fit in the columns of `best`. An empty `point` is a region without any valid fit."""
    shown = {n: lattice.shown(n, point[n]) if n in point else math.nan for n in study.columns}
    return {
        "region": study.regions[0].code,
        "error": error,
        **shown,
        **({RUN: int(point[RUN]) if point else math.nan} if lattice.runs else {}),
        "projected": results["projected"],
        "on_edge": " ".join(lattice.edges(point)) if point else "",
        **results,
    }


def best_rows(accepted: Accepted, count: int = 1, outcomes: bool = False) -> list[Row]:
    study, lattice = accepted.cube.study, accepted.cube.lattice
    names = ["projected", *(study.model.results if outcomes else ())]
    if study.particles:
        fits = noise.rescored_leaders(accepted, count, names)
    else:
        fits = [
            (int(index), error, dict(zip(names, rest, strict=True)))
            for index, error, *rest in accepted.top(count, *names).tolist()
        ]
    rows = [fit_row(study, lattice, error, lattice.point(at), more) for at, error, more in fits]
    return rows or [fit_row(study, lattice, math.inf, {}, dict.fromkeys(names, math.nan))]


def tell_of_fits(sets: Sequence[Accepted], rows: Sequence[Row], outcomes: bool = False) -> None:
    """The warnings on a table of fits, which has a row for each of `sets`."""
    for line in caveats.about_best(rows):
        verdict_log.warning("%s", line)
    notes = {}
    for each, row in zip(sets, rows, strict=True):
        study = each.cube.study
        if outcomes and study.model.outcomes and row["error"] < math.inf:
            end = each.cube.kernel().at_horizon(points_in([row], study))
            notes[each.cube.code] = horizon.about_cut_off(horizon.cut_off(study, end))
    warn_of(notes)


def points_in(rows: Sequence[Row], study: Study) -> dict[str, Floats]:
    """The parameters of some rows of fits, as the model takes them."""
    return {
        name: np.array([read_model_value(row[name], study.start) for row in rows])
        for name in (*study.all_cells, *[RUN] * bool(study.epidemics))
    }


@shared_arguments
def best(
    store: StoreLike,
    *,
    regions: Regions = None,
    top: int = 1,
    where: str | None = None,
    outcomes: bool = False,
) -> "pd.DataFrame":
    """The best fit of each region. Ties go to the first point in axis order.

    Args:
        {store}
        {regions}
        top: List this many points for each region, best first.
        {where}
        outcomes: Add a column for each outcome that the model declares.

    Returns:
        The columns region, error, each parameter, projected (the projected observable at the
        horizon) and on_edge (the parameters that sit at an end of their axis). A region without a
        valid point has the error inf. With a particle filter, the leaders are scored again with
        fresh numbers: error_se is that error's standard error, and swept_error is the cube's.
        Other stochastic studies have the column run.
    """
    rows, study = best_fits(store, regions, top, where, outcomes)
    return frame(rows, study.simulated)


def best_fits(
    store: StoreLike, regions: Regions, top: int, where: str | None, outcomes: bool
) -> tuple[list[Row], Study]:
    """`best`, without the time that pandas takes to import."""
    if top < 1:
        raise InputError(f"top is {top}. Ask for 1 or more points.")
    sets = fitted_points("best", store, regions, where)
    checks.tell(sets)
    found = [best_rows(each, top, outcomes) for each in sets]
    short = [
        each.cube.code
        for each, rows in zip(sets, found, strict=True)
        if each.cube.is_cut and (len(rows) < top or rows[0]["error"] == math.inf)
    ]
    if short:
        log.warning("%s: not that many points lie below the ceiling. Raise `keep`.", listing(short))
    tell_of_fits(sets, [rows[0] for rows in found], outcomes)
    return [row for rows in found for row in rows], sets[0].reader.study
