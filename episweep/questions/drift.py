"""Refits on a window that grows a day at a time."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from episweep.checks.opening import open_for
from episweep.core.arrays import Floats
from episweep.core.options import documented
from episweep.core.tables import Row, frame, records
from episweep.kernels.windows import windows
from episweep.questions.fits import fit_row
from episweep.questions.refinement import point_results
from episweep.storage.reader import StoreLike
from episweep.study.regions import Regions

if TYPE_CHECKING:
    import pandas as pd

Windows = tuple[Floats, NDArray[np.int64]]


def best_by_window(parts: Iterable[Windows]) -> Windows:
    """Merge the shards' results of `windows`."""
    parts = iter(parts)
    error, index = next(parts)
    for other, place in parts:
        better = (other < error) | ((other == error) & (place < index))
        error = np.where(better, other, error)
        index = np.where(better, place, index)
    return error, index


@documented
def drift(store: StoreLike, *, regions: Regions = None) -> "pd.DataFrame":
    """The best fit that each shorter window would have given, from one more pass over the lattice.

    Returns:
        The columns of `best`, with fit_until (the window's last date) after region. The table is
        also saved in the store for the report.
    """
    reader = open_for("drift", store)
    by_region: dict[str, list[Row]] = {}
    for cube in reader.cubes(regions):
        kernel = cube.kernel()
        sharding = cube.shards.layout.sharding
        calls = ((kernel, sharding.box(shard)) for shard in range(sharding.count))
        errors, indices = best_by_window(reader.map(windows, calls))
        days = np.flatnonzero(np.isfinite(errors))
        points = [cube.lattice.point(indices[day]) for day in days]
        results = point_results(kernel, points) if points else []
        by_region[cube.code] = []
        for day, point, result in zip(days, points, results, strict=True):
            projection = {"projected": result["projected"]}
            fit = fit_row(cube.study, cube.lattice, errors[day], point, projection)
            by_region[cube.code].append(
                {"region": cube.code, "fit_until": cube.study.date(day)} | fit
            )
    reader.save("drift", {code: records(rows) for code, rows in by_region.items()})
    return frame([row for rows in by_region.values() for row in rows], reader.study.simulated)
