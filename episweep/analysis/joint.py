"""A fit in which some parameters are the same in every region, from the stored cubes alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis.aggregation import divide_regions
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.profiles import check_axes, profiles
from episweep.analysis.queries import all_points, best_rows, tell_of_fits
from episweep.analysis.tables import frame
from episweep.errors import InputError, listing
from episweep.messages import log
from episweep.storage.reader import StoreLike
from episweep.study.regions import Regions

if TYPE_CHECKING:
    import pandas as pd


@shared_arguments
def joint(
    store: StoreLike,
    shared: str | Sequence[str],
    *,
    regions: Regions = None,
    where: str | None = None,
) -> "pd.DataFrame":
    """The values of `shared` with the least mean error, when the rest is free in each region.

    A region that contains others is left out unless it is named in `regions`.

    Args:
        {store}
        shared: The swept parameters that all regions share. Each needs the same axis in all.
        {regions}
        {where}

    Returns:
        The columns of `best`, then joint_error (the mean over regions) and own_error (the region's
        error when nothing is shared).
    """
    names = (shared,) if isinstance(shared, str) else tuple(shared)
    sets = all_points(store, regions, where)
    division = divide_regions(sets[0].reader, [each.cube.code for each in sets], True)
    wholes = [each.cube.code for each in sets if each.cube.code not in division.parts]
    for warning in division.warnings:
        log.warning("%s", warning.replace("There is no sum:", "Some people count twice:"))
    if wholes and division.parts and regions is not None:
        log.warning("%s contains other regions, so their people count twice.", listing(wholes))
    elif division.parts:
        sets = [each for each in sets if each.cube.code in division.parts]
    first = sets[0].cube
    # Over the shared values: the sum of the regions' least errors, and what it is at least where
    # `keep` has dropped some.
    total, floor, own = np.zeros(()), np.zeros(()), list[float]()
    for each in sets:
        check_axes(each.cube, names)
        names = tuple(name for name in first.lattice.axes if name in names)
        for name in names:
            if not np.array_equal(each.cube.lattice.axes[name], first.lattice.axes[name]):
                raise InputError(
                    f"{name} has other values in {each.cube.code} than in {first.code}, so it "
                    "cannot be shared. Leave it out, or choose regions with the same axis."
                )
        least = profiles(each, [names])[names].error
        own.append(float(least.min()))
        total = total + least
        floor = floor + np.minimum(least, each.cube.ceiling)
    if floor.min() < total.min():
        cut = next(each.cube for each in sets if each.cube.is_cut)
        raise cut.beyond("every error that could be part of the best joint fit, here or elsewhere")
    if not np.isfinite(total.min()):
        raise InputError(
            f"No values of {listing(names)} give a valid point in every region. Share fewer "
            "parameters, loosen `where`, or leave out regions."
        )
    place = np.unravel_index(total.argmin(), total.shape)
    tests = [
        f"{n} == {float(first.lattice.axes[n][i])!r}" for n, i in zip(names, place, strict=True)
    ]
    condition = " and ".join([*tests, f"({where or 1})"])
    rows = [
        best_rows(replace(each, where=condition))[0]
        | {"joint_error": float(total.min()) / len(sets), "own_error": error}
        for each, error in zip(sets, own, strict=True)
    ]
    tell_of_fits(sets, rows)
    return frame(rows, first.study.simulated)
