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
    """Each region's series from `data`, and warnings about those that it cannot give."""
    if data is None:
        return {}, []
    found = later_series(study, data)
    usable = {
        c.code: found[c.code] for c in cubes if c.code in found and _continues(c, found[c.code])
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
    """Revisions are small. A series several times the fitted one is another place with its code."""
    name, fitted = next(iter(cube.observed().items()))
    other = series[name][: len(fitted)]
    both = np.isfinite(fitted) & np.isfinite(other)
    ratio = (other[both].sum() + 100) / (fitted[both].sum() + 100)
    return bool(1 / 3 < ratio < 3 and np.isfinite(series[name][len(fitted) :]).any())
