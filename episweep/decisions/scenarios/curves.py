"""The scenarios' trajectories, as a netCDF file."""

from collections.abc import Mapping, Sequence

from episweep.core.errors import InputError
from episweep.core.messages import size_text
from episweep.cube.paths import prevalence
from episweep.decisions.scenarios.contrasts import ComparedOutcome, Contrasts
from episweep.ensembles.trajectories import by_region
from episweep.storage.input_files import InputFiles
from episweep.storage.outputs import check_output, replacing
from episweep.study.loading import PathLike
from episweep.study.model.expressions import names_in
from episweep.study.schema import Study

_MOST_BYTES = 4 * 10**9  # they are gathered in memory


def curves_for(
    study: Study, outcome: ComparedOutcome, path: PathLike, read: InputFiles
) -> list[str]:
    """Return the observables, and what the outcome and the peak are of."""
    check_output(path, read, [".nc"])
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


def write_curves(results: Mapping[str, Contrasts], path: PathLike) -> None:
    """Write each region's trajectories. Several regions add a last dimension."""
    import xarray as xr

    regions = {}
    for code, contrasts in results.items():
        labels = [row["scenario"] for row in contrasts.rows]
        datasets = [traced.to_dataset() for traced in contrasts.trajectories]
        regions[code] = xr.concat(datasets, xr.DataArray(labels, dims="scenario", name="scenario"))
    dataset = by_region(regions).transpose(..., "region")
    if len(regions) == 1:
        dataset = dataset.squeeze("region", drop=True)
    with replacing(path) as draft:
        dataset.to_netcdf(draft, engine="h5netcdf")
