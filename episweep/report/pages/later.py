"""Observations made after the fit, to hold the projections against."""

from collections.abc import Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError, listing
from episweep.regions.files.fetching import DataLike
from episweep.regions.observations import later_series
from episweep.storage.reader import Cube
from episweep.study.schema import Study


def later_data(
    study: Study, cubes: Sequence[Cube], data: "DataLike | None"
) -> tuple[dict[str, dict[str, Floats]], list[str]]:
    """Return each region's series from `data`, and warnings about those that it cannot give."""
    if data is None:
        return {}, []
    later = later_series(study, data)
    usable = {
        cube.code: later[cube.code]
        for cube in cubes
        if cube.code in later and _continues(cube, later[cube.code])
    }
    if not usable:
        raise InputError(
            "The data continues none of the store's regions: it lacks them, ends too early, or is "
            "far from the fitted series. Pass a later edition of the fitted file."
        )
    absent = [cube.code for cube in cubes if cube.code not in usable]
    if absent:
        return usable, [f"The later data does not continue the series of {listing(absent)}."]
    return usable, []


def _continues(cube: Cube, series: dict[str, Floats]) -> bool:
    """Tell whether it is a later edition.

    Revisions are small: a series several times the fitted one is another place with its code.
    """
    name, fitted = next(iter(cube.observed().items()))
    other = series[name][: len(fitted)]
    both = np.isfinite(fitted) & np.isfinite(other)
    ratio = (other[both].sum() + 100) / (fitted[both].sum() + 100)
    goes_further = np.isfinite(series[name][len(fitted) :]).any()
    return bool(1 / 3 < ratio < 3 and goes_further)
