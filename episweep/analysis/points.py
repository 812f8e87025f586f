"""The accepted points themselves."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.point_sets import Points
from episweep.analysis.queries import accepted_sets, without_fit
from episweep.analysis.tables import check_output, write_tables
from episweep.errors import InputError
from episweep.storage.reader import StoreLike
from episweep.study.arrays import Floats
from episweep.study.lattice import SAMPLE
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.stochastic import RUN
from episweep.study.thresholds import ThresholdLike
from episweep.study.ticks import times_from

if TYPE_CHECKING:
    import pandas as pd

_MOST_IN_MEMORY = 5_000_000
_BATCH = 50_000


@shared_arguments
def points(
    store: StoreLike,
    epsilon: ThresholdLike | None = None,
    *,
    regions: Regions = None,
    where: str | None = None,
) -> "pd.DataFrame":
    """Every accepted point, up to five million.

    Args:
        {store}
        {epsilon}
        {regions}
        {where}

    Returns:
        A row for each point, with the columns region, error, each parameter, projected and each
        outcome of the model; with drawn parameters, also sample, which pairs the policies' rows.
        Independent epidemics have the column run. Without data, these are all the valid
        points, and have no error.
    """
    import pandas as pd

    sets = accepted_sets(store, epsilon, regions, where)
    count = sum(sum(each.visit(len)) for each in sets)
    if count > _MOST_IN_MEMORY:
        raise InputError(
            f"{count:,} points are accepted, too many for one table. Lower epsilon, or write them "
            "to a file with `export_points` (--output)."
        )
    tables = []
    for each in sets:
        table, lattice = pd.concat(list(_tables([each]))), each.cube.lattice
        # Shards cut across the samples and runs, and their size must not show in the order.
        is_long = lattice.is_sampled or lattice.runs
        tables.append(table.sort_values(list(lattice.dims)) if is_long else table)
    return pd.concat(tables, ignore_index=True)


@shared_arguments
def export_points(
    store: StoreLike,
    output: PathLike,
    epsilon: ThresholdLike | None = None,
    *,
    regions: Regions = None,
    where: str | None = None,
) -> int:
    """Write the table of `points` to a file, however long it is.

    Args:
        {store}
        output: The .csv or .parquet file to write.
        {epsilon}
        {regions}
        {where}

    Returns:
        How many points were written.
    """
    sets = accepted_sets(store, epsilon, regions, where)
    check_output(output, sets[0].reader.manifest.input_files)
    return write_tables(_tables(sets), output)


def _tables(sets: Sequence[Accepted]) -> Iterator["pd.DataFrame"]:
    model = sets[0].cube.study.model
    names = ["projected", *model.results]
    yield _table(sets[0], names, np.empty((2 + len(names), 0)))  # the header, even with no rows
    for each in sets:
        for found in each.visit(Points.columns, ["error", *names]):
            for start in range(0, found.shape[1], _BATCH):
                yield _table(each, names, found[:, start : start + _BATCH])


def _table(accepted: Accepted, names: Sequence[str], found: Floats) -> "pd.DataFrame":
    import pandas as pd

    cube = accepted.cube
    values: dict[str, Any] = cube.lattice.points(found[0].astype(np.int64))
    for name in cube.lattice.dated:
        values[name] = times_from(cube.study.date(1), values[name])
    table = pd.DataFrame(
        {
            "region": pd.Series([cube.code] * found.shape[1], dtype="string"),
            "error": found[1],
            **{name: values.get(name, np.nan) for name in accepted.reader.study.columns},
            **dict(zip(names, found[2:], strict=True)),
        }
    )
    if cube.lattice.runs:
        table[RUN] = values[RUN].astype(np.int64)
    if accepted.reader.study.drawn:  # a region may draw nothing
        samples = pd.Series(
            found[0] % cube.lattice.samples if cube.lattice.is_sampled else None, table.index
        )
        table[SAMPLE] = samples.astype("Int64")
    return without_fit(table, cube.study, "error")
