"""The scenarios' trajectories, as a netCDF file."""

from collections.abc import Mapping, Sequence

import numpy as np

from episweep.analysis.contrasts import Contrasts, Outcome
from episweep.analysis.paths import prevalence
from episweep.errors import InputError
from episweep.messages import size_text
from episweep.storage.input_files import InputFiles
from episweep.storage.outputs import check_place, replacing
from episweep.study.expressions import names_in
from episweep.study.loading import PathLike
from episweep.study.schema import Study
from episweep.study.ticks import times_from

_MOST_BYTES = 4 * 10**9  # they are gathered in memory


def curves_for(study: Study, outcome: Outcome, path: PathLike, read: InputFiles) -> list[str]:
    """The observables, and what the outcome and the peak are of."""
    if not str(path).endswith(".nc"):
        raise InputError(f"{path} would hold the trajectories as netCDF. End the name in .nc.")
    check_place(path, read)
    model = study.model
    trees = (
        model.shapes.parse(x, start=study.start)
        for x in (outcome.expression, prevalence(study) or "0")
    )
    used = set().union(*map(names_in, trees))
    moving = (x for x in model.curves if x in used and x not in model.constants)
    return list(dict.fromkeys([*model.observe, *moving]))


def check_size(study: Study, names: Sequence[str], trajectories: int, days: int) -> None:
    size = 8 * trajectories * (days + 1) * len(study.model.shapes.flat(names))
    if size > _MOST_BYTES:
        raise InputError(
            f"The trajectories would take {size_text(size)}. Lower --sample, or name --regions."
        )


def write_curves(study: Study, found: Mapping[str, Contrasts], path: PathLike) -> None:
    """Several regions add a dimension, and NaN fills in for those with fewer points."""
    import xarray as xr

    shapes, regions = study.model.shapes, []
    for own in found.values():
        _, count, days, *_ = next(iter(own.curves.values())).shape
        coordinates = {
            "scenario": [row["scenario"] for row in own.rows],
            "draw": np.arange(count),
            "date": times_from(study.start, np.arange(days)),
        }
        strata = {
            name: {x: list(shapes.labels(x)) for x in shapes.dims(name)} for name in own.curves
        }
        regions.append(
            xr.Dataset({n: xr.DataArray(x, coordinates | strata[n]) for n, x in own.curves.items()})
        )
    dataset = regions[0]
    if len(regions) > 1:
        codes = xr.DataArray(list(found), dims="region")
        dataset = xr.concat(regions, codes, join="outer").transpose(..., "region")
    with replacing(path) as draft:
        dataset.to_netcdf(draft, engine="h5netcdf")
