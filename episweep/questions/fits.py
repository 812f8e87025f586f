"""`episweep best`: the best fits, as rows of a table, and the warnings on them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from episweep.checks import caveats, horizon, noise, sweeps
from episweep.checks.opening import points_for
from episweep.core.errors import InputError, listing
from episweep.core.messages import log, verdict_log, warn, warn_of
from episweep.core.options import documented
from episweep.core.tables import ResultRows, Row, as_frame
from episweep.cube.accepted import Accepted
from episweep.ensembles.ensemble import LOG_DENSITY, Ensemble
from episweep.ensembles.sources import ensembles, points_in
from episweep.storage.reader import Reader, StoreLike
from episweep.study.regions import Regions
from episweep.study.schema import Study
from episweep.study.space.lattice import Lattice
from episweep.study.stochastic import RUN

if TYPE_CHECKING:
    pass


def fit_row(
    study: Study,
    lattice: Lattice,
    error: float,
    point: Mapping[str, float],
    results: Mapping[str, float],
) -> Row:
    """Return one fit in the columns of `best`.

    An empty `point` is a region without any valid fit.
    """
    row: Row = {"region": study.regions[0].code, "error": error}
    for name in study.columns:
        row[name] = lattice.shown(name, point[name]) if name in point else math.nan
    if lattice.runs:
        row[RUN] = int(point[RUN]) if point else math.nan
    row["projected"] = results["projected"]
    row["on_edge"] = " ".join(lattice.edges(point)) if point else ""
    return row | dict(results)


def best_rows(accepted: Accepted, count: int = 1, outcomes: bool = False) -> list[Row]:
    study = accepted.cube.study
    lattice = accepted.cube.lattice
    names = ["projected", *(study.model.results if outcomes else ())]
    if study.particles:
        fits = noise.rescored_best(accepted, count, names)
    else:
        fits = []
        for index, error, *results in accepted.top(count, *names).tolist():
            fits.append((int(index), error, dict(zip(names, results, strict=True))))
    rows = [fit_row(study, lattice, error, lattice.point(at), more) for at, error, more in fits]
    return rows or [fit_row(study, lattice, math.inf, {}, dict.fromkeys(names, math.nan))]


def tell_of_fits(sets: Sequence[Accepted], rows: Sequence[Row], outcomes: bool = False) -> None:
    """Log the warnings on a table of fits, which has a row for each of `sets`."""
    for line in caveats.about_best(rows):
        verdict_log.warning("%s", line)
    notes = {}
    for accepted, row in zip(sets, rows, strict=True):
        study = accepted.cube.study
        if outcomes and study.model.outcomes and row["error"] < math.inf:
            end = accepted.cube.kernel().at_horizon(points_in([row], study))
            notes[accepted.cube.code] = horizon.about_cut_off(horizon.cut_off(study, end))
    warn_of(notes)


def most_typical(posterior: Ensemble, count: int, outcomes: bool) -> list[Row]:
    """Return a posterior's most typical draws, as `best_rows` does a lattice's best points."""
    study = posterior.study
    lattice = posterior.kernel.lattice
    candidates = posterior.take(np.argsort(-posterior.points[LOG_DENSITY], kind="stable")[:count])
    names = ["projected", *(study.model.results if outcomes else ())]
    columns = {name: candidates.values(name) for name in ("error", *names)}
    rows = []
    for i, error in enumerate(columns["error"]):
        point = {name: float(values[i]) for name, values in candidates.points.items()}
        results = {name: columns[name][i] for name in names}
        rows.append(fit_row(study, lattice, error, point, results) | {"on_edge": ""})
    return rows or [fit_row(study, lattice, math.inf, {}, dict.fromkeys(names, math.nan))]


@as_frame
@documented
def best(
    store: StoreLike | Reader,
    *,
    regions: Regions = None,
    top: int = 1,
    where: str | None = None,
    outcomes: bool = False,
) -> ResultRows:
    """The best fit of each region. Ties go to the first point in axis order.

    With a walk, a pool or a shared parameter, it is the posterior's most typical draw.

    Args:
        top: List this many points for each region, best first.

    Returns:
        The columns region, error, each parameter, projected (the projected observable at the
        horizon) and on_edge (the parameters that sit at an end of their axis). A region without a
        valid point has the error inf. With a particle filter, the leaders are scored again with
        fresh numbers: error_se is that error's standard error, and swept_error is the cube's.
        Other stochastic studies have the column run.
    """
    if top < 1:
        raise InputError(f"top is {top}. Ask for 1 or more points.")
    sets = points_for("best", store, regions, where)
    study = sets[0].reader.study
    if study.needs_posterior:
        by_region = [most_typical(draws, top, outcomes) for draws in ensembles(sets)]
        return ResultRows([row for rows in by_region for row in rows], study.simulated)
    warn(sweeps.findings(sets))
    tables = [best_rows(accepted, top, outcomes) for accepted in sets]
    short = []
    for accepted, rows in zip(sets, tables, strict=True):
        has_too_few = len(rows) < top or rows[0]["error"] == math.inf
        if accepted.cube.is_cut and has_too_few:
            short.append(accepted.cube.code)
    if short:
        log.warning("%s: not that many points lie below the ceiling. Raise `keep`.", listing(short))
    tell_of_fits(sets, [rows[0] for rows in tables], outcomes)
    return ResultRows([row for rows in tables for row in rows], study.simulated)
