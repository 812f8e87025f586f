"""`episweep points`: the accepted points or the posterior's draws themselves."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.checks.opening import points_for
from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.core.options import documented
from episweep.core.ticks import times_from
from episweep.cube.accepted import Accepted
from episweep.cube.monte_carlo import has_chances
from episweep.cube.point_sets import Points
from episweep.ensembles.ensemble import NUMBER, Columns, Ensemble
from episweep.ensembles.sources import Choice, at_threshold, members
from episweep.storage.outputs import check_output, write_tables
from episweep.storage.reader import StoreLike
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.schema import Study
from episweep.study.space.lattice import SAMPLE, Lattice
from episweep.study.stochastic import RUN
from episweep.study.thresholds import Epsilons

if TYPE_CHECKING:
    import pandas as pd

_MOST_IN_MEMORY = 5_000_000
_BATCH = 50_000


@documented
def points(
    store: StoreLike,
    epsilon: Epsilons = None,
    *,
    regions: Regions = None,
    where: str | None = None,
    posterior: bool = False,
    best: bool = False,
    refined: bool = False,
) -> "pd.DataFrame":
    """Every draw of the saved posterior, or else every accepted point, up to five million.

    Returns:
        A row for each point, with the columns region, error, each parameter, projected and each
        outcome of the model; with drawn parameters, also sample, which pairs the policies' rows.
        Independent epidemics have the column run, and a posterior draw. Without data, these are
        all the valid points, and have no error.
    """
    import pandas as pd

    sets = points_for("points", store, regions, where)
    chosen = _chosen(sets, Choice(epsilon, posterior, best, refined))
    count = sum(sum(x.visit(len)) for x in chosen if isinstance(x, Accepted))
    if count > _MOST_IN_MEMORY:
        raise InputError(
            f"{count:,} points are accepted, too many for one table. Lower epsilon, or write them "
            "to a file with `export_points` (--output)."
        )
    tables = []
    for accepted, region in zip(sets, chosen, strict=True):
        table = pd.concat(list(_tables([region], accepted.reader.study)))
        # Shards cut across the samples and runs, and their size must not show in the order.
        if isinstance(region, Accepted) and has_chances(region.cube.lattice):
            table = table.sort_values(list(region.cube.lattice.dims))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


@documented
def export_points(
    store: StoreLike,
    output: PathLike,
    epsilon: Epsilons = None,
    *,
    regions: Regions = None,
    where: str | None = None,
    posterior: bool = False,
    best: bool = False,
    refined: bool = False,
) -> int:
    """Write the table of `points` to a file, however long it is.

    Args:
        output: The .csv or .parquet file to write.

    Returns:
        How many points were written.
    """
    sets = points_for("points", store, regions, where)
    reader = sets[0].reader
    check_output(output, reader.manifest.input_files)
    chosen = _chosen(sets, Choice(epsilon, posterior, best, refined))
    tables = _tables(chosen, reader.study)
    first = next(tables)  # a file has one set of columns, even if only some regions have draws
    others = (table.reindex(columns=first.columns) for table in tables)
    return write_tables(chain([first], others), output)


def _chosen(sets: Sequence[Accepted], choice: Choice) -> list[Accepted | Ensemble]:
    return [
        at_threshold(region, choice.epsilon) if isinstance(region, Accepted) else region
        for region in members(sets, choice)
    ]


def _tables(regions: Sequence[Accepted | Ensemble], study: Study) -> Iterator["pd.DataFrame"]:
    names = ["error", "projected", *study.model.results]
    for region in regions:
        if isinstance(region, Ensemble):
            columns = region.points | {name: region.values(name) for name in names}
            table = _table(study, region.code, region.kernel.lattice, columns)
            if region.source == "posterior":
                table["draw"] = region.points[NUMBER].astype(np.int64)
            yield table
            continue
        no_rows = np.empty((1 + len(names), 0))  # the header is written in any case
        for part in chain([no_rows], region.visit(Points.columns, names)):
            for start in range(0, max(part.shape[1], 1), _BATCH):
                indices, *results = part[:, start : start + _BATCH]
                yield _lattice_table(region, indices, dict(zip(names, results, strict=True)))


def _lattice_table(accepted: Accepted, indices: Floats, results: Columns) -> "pd.DataFrame":
    import pandas as pd

    study = accepted.reader.study
    cube = accepted.cube
    columns = cube.lattice.points(indices.astype(np.int64)) | results
    table = _table(study, cube.code, cube.lattice, columns)
    if study.drawn:  # a region may draw nothing
        samples = indices % cube.lattice.samples if cube.lattice.is_sampled else None
        table[SAMPLE] = pd.Series(samples, table.index).astype("Int64")
    return table.drop(columns="error") if study.without_data else table


def _table(study: Study, code: str, lattice: Lattice, columns: Mapping[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    dates = {name: times_from(study.date(1), columns[name]) for name in lattice.dated}
    known = {**columns, **dates}
    names = ["error", *study.columns, "projected", *study.model.results]
    table = pd.DataFrame({name: known.get(name, np.nan) for name in names})
    table.insert(0, "region", pd.Series(code, table.index, dtype="string"))
    if study.epidemics:
        table[RUN] = columns[RUN].astype(np.int64)
    return table
