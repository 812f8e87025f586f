"""A fit in which some parameters are the same in every region."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from episweep.checks.opening import points_for
from episweep.core.arrays import Floats, rows_of
from episweep.core.errors import InputError, listing
from episweep.core.messages import log
from episweep.core.options import documented
from episweep.core.tables import Row, frame
from episweep.cube.accepted import Accepted
from episweep.cube.quantities import condition_at, errors_where
from episweep.ensembles.aggregation import divide_regions
from episweep.questions.fits import best_rows, fit_row, tell_of_fits
from episweep.questions.profiles import MOST_CELLS, ProfiledNames, check_axes, profiles
from episweep.questions.refinement import best_candidates, point_results
from episweep.storage.reader import StoreLike
from episweep.study.regions import Regions
from episweep.study.space.lattice import SAMPLE
from episweep.study.thresholds import just_above

if TYPE_CHECKING:
    import pandas as pd

_TRIED = 256


@documented
def joint(
    store: StoreLike,
    shared: str | Sequence[str],
    *,
    regions: Regions = None,
    where: str | None = None,
) -> "pd.DataFrame":
    """The values of `shared` with the least mean error, when the rest is free in each region.

    A region that contains others is left out unless it is named in `regions`. No two samples share
    a drawn parameter's value, so there the most promising values are tried with each region's best
    points. That is a search, and not exhaustive.

    Args:
        shared: The swept parameters that all regions share. Each needs the same axis in all.

    Returns:
        The columns of `best`, then joint_error (the mean over regions) and own_error (the region's
        error when nothing is shared).
    """
    names = (shared,) if isinstance(shared, str) else tuple(shared)
    sets = points_for("joint", store, regions, where)
    reader = sets[0].reader
    division = divide_regions(reader, [accepted.cube.code for accepted in sets], True)
    containing = [
        accepted.cube.code for accepted in sets if accepted.cube.code not in division.parts
    ]
    for warning in division.warnings:
        log.warning("%s", warning.replace("There is no sum:", "Some people count twice:"))
    if containing and division.parts and regions is not None:
        log.warning("%s contains other regions, so their people count twice.", listing(containing))
    elif division.parts:
        sets = [accepted for accepted in sets if accepted.cube.code in division.parts]
    names = _checked(sets, names)
    drawn = any(name in accepted.cube.lattice.drawn for accepted in sets for name in names)
    rows = _by_trying(sets, names) if drawn else _from_the_cubes(sets, names)
    mean = float(np.mean([row["error"] for row in rows]))
    for accepted, row in zip(sets, rows, strict=True):
        alone = min(accepted.top(1)[0, 1], row.pop("least_tried", math.inf))
        row |= {"joint_error": mean, "own_error": alone}
    tell_of_fits(sets, rows)
    return frame(rows, sets[0].cube.study.simulated)


def _checked(sets: Sequence[Accepted], names: ProfiledNames) -> ProfiledNames:
    """Check that these parameters can be shared, and return them in the lattice's order."""
    first = sets[0].cube
    for cube in (accepted.cube for accepted in sets):
        drawn = [name for name in dict.fromkeys(names) if name in cube.lattice.drawn]
        axes = [name for name in names if name not in drawn]
        if axes or not drawn:
            check_axes(cube, axes)
        for name in names:
            if not np.array_equal(cube.lattice.binned.axes[name], first.lattice.binned.axes[name]):
                raise InputError(
                    f"{name} has other values in {cube.code} than in {first.code}, so it "
                    "cannot be shared. Leave it out, or choose regions with the same axis."
                )
    return tuple(name for name in first.lattice.swept if name in names)


def _from_the_cubes(sets: Sequence[Accepted], names: ProfiledNames) -> list[Row]:
    # Over the shared values: the sum of the regions' least errors, and what it is at least where
    # `keep` has dropped some.
    least_errors = [profiles(accepted, [names])[names].error for accepted in sets]
    total = np.zeros(())
    floor = np.zeros(())
    for accepted, least in zip(sets, least_errors, strict=True):
        total = total + least
        floor = floor + np.minimum(least, accepted.cube.ceiling)
    if floor.min() < total.min():
        cut = next(accepted.cube for accepted in sets if accepted.cube.is_cut)
        raise cut.beyond("every error that could be part of the best joint fit, here or elsewhere")
    _require_valid(total, names)
    place = np.unravel_index(total.argmin(), total.shape)
    axes = sets[0].cube.lattice.axes
    values = {name: axes[name][i] for name, i in zip(names, place, strict=True)}
    rows = []
    for accepted, least in zip(sets, least_errors, strict=True):
        limit = just_above(float(least[place]), accepted.cube.study.precision)
        where = condition_at(values, accepted.where)
        rows += best_rows(replace(accepted, epsilon=limit, where=where))
    return rows


def _require_valid(totals: Floats, names: ProfiledNames) -> None:
    if not np.isfinite(totals).any():
        raise InputError(
            f"No values of {listing(names)} give a valid point in every region. Share fewer "
            "parameters, loosen `where`, or leave out regions."
        )


def _by_trying(sets: Sequence[Accepted], names: ProfiledNames) -> list[Row]:
    """Try each promising set of shared values, with each of a region's best points for the rest."""
    if any(accepted.cube.is_cut for accepted in sets):
        log.warning(
            "`keep` has dropped samples that might suit all regions together, so a better joint "
            "fit may be missed. To be surer, sweep without `keep`."
        )
    tried = _promising(sets, names)
    by_region = [_best_with(accepted, tried) for accepted in sets]
    totals = np.sum([errors for errors, _ in by_region], axis=0)
    _require_valid(totals, names)
    chosen = int(totals.argmin())
    rows = []
    for accepted, (errors, indices) in zip(sets, by_region, strict=True):
        cube = accepted.cube
        point = cube.lattice.point(int(indices[chosen])) | tried[chosen]
        (results,) = point_results(cube.kernel(), [point])
        projection = {"projected": results["projected"]}
        row = fit_row(cube.study, cube.lattice, errors[chosen], point, projection)
        rows.append(row | {"least_tried": errors.min()})
    return rows


def _promising(sets: Sequence[Accepted], names: ProfiledNames) -> list[dict[str, float]]:
    """Return the shared values at the samples that suit all regions best, and at each one's own
    best."""
    lattice = sets[0].cube.lattice
    dims = (*(name for name in names if name in lattice.axes), SAMPLE)
    if math.prod(lattice.dims[name] for name in dims) > MOST_CELLS:
        raise InputError(
            f"The shared axes and the samples span over {MOST_CELLS:,} points. Share fewer axes, "
            "or run the study with fewer `samples`."
        )
    total = sum(np.minimum(profiles(x, [dims])[dims].error, x.cube.ceiling) for x in sets)
    order = np.argsort(total, axis=None, kind="stable")[:_TRIED]
    places = dict(zip(dims, np.unravel_index(order, np.shape(total)), strict=True))
    columns = {name: lattice.axes[name][places[name]] for name in dims[:-1]}
    columns |= {x: lattice.drawn[x].at(places[SAMPLE]) for x in names if x in lattice.drawn}
    tried = rows_of(columns)
    for accepted in sets:
        for index in accepted.top(max(1, _TRIED // len(sets)))[:, 0]:
            point = accepted.cube.lattice.point(int(index))
            tried.append({name: point[name] for name in names})
    return tried


def _best_with(accepted: Accepted, tried: Sequence[dict[str, float]]) -> tuple[Floats, Floats]:
    """Return for each set of shared values the least error, and the point that gives the rest."""
    cube = accepted.cube
    kernel = accepted.cube.kernel()
    indices = best_candidates(accepted, _TRIED)[:, 0]
    # The leading values' own point, so that the result is no worse than the cubes' best.
    with suppress(InputError):  # `keep` may have dropped it
        leading = replace(accepted, where=condition_at(tried[0], accepted.where))
        indices = np.append(indices, leading.top(1)[:, 0])
    least = np.full(len(tried), np.inf)
    chosen = np.zeros(len(tried))
    points = cube.lattice.points(indices.astype(np.int64))
    for i, values in enumerate(tried if len(indices) else ()):
        shared = {name: np.full(len(indices), value) for name, value in values.items()}
        errors = errors_where(kernel, points | shared, accepted.where)
        least[i] = errors.min()
        chosen[i] = indices[errors.argmin()]
    return least, chosen
