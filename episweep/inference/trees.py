"""Draws as an xarray DataTree, in the groups that ArviZ expects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep._version import __version__
from episweep.analysis.draws import LOG_DENSITY, Draws
from episweep.inference.priors import priors_of
from episweep.storage.outputs import replacing
from episweep.study.loading import PathLike
from episweep.study.ticks import times_from

if TYPE_CHECKING:
    import xarray as xr


def write_draws(found: Sequence[Draws], path: PathLike) -> None:
    with replacing(path) as draft:
        as_tree(found).to_netcdf(draft, engine="h5netcdf")


def as_tree(found: Sequence[Draws]) -> "xr.DataTree":
    import xarray as xr

    regions, groups = [_groups(each) for each in found], {}
    codes = xr.DataArray([each.cube.code for each in found], dims="region")
    for name, dataset in regions[0].items():
        if len(found) > 1:
            dataset = xr.concat([each[name] for each in regions], codes, join="outer")
        groups[name] = dataset.transpose(..., *(["region"] if len(found) > 1 else []))
        groups[name].attrs = {
            "inference_library": "episweep",
            "inference_library_version": __version__,
        }
    return xr.DataTree.from_dict(groups)


def _groups(own: Draws) -> dict[str, "xr.Dataset"]:
    import xarray as xr

    kernel, rng = own.cube.kernel(), np.random.default_rng(own.about["seed"])

    def dataset(arrays: dict[str, Any]) -> xr.Dataset:
        chains, count = next(iter(arrays.values())).shape
        variables = {name: (("chain", "draw"), np.array(x)) for name, x in arrays.items()}
        return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(count)})

    def observed(name: str) -> xr.DataArray:
        """Strata are dimensions, since a label may hold what a variable's name may not."""
        shapes, series = kernel.study.model.shapes, []
        for cell in shapes.cells(name):
            x = kernel.targets[cell]
            dates = times_from(kernel.study.start, x.days)
            series.append(xr.DataArray(x.values[x.days], {"date": dates}))
        series = list(xr.align(*series, join="outer"))
        values = np.stack(series, axis=-1).reshape(-1, *shapes.shape(name))
        labels = {dim: list(shapes.labels(dim)) for dim in shapes.dims(name)}
        return xr.DataArray(values, {"date": series[0]["date"].values} | labels, name=name)

    shape = (1, own.values.shape[1])
    return {
        "posterior": dataset({name: own[name] for name in own.about["effective_draws"]}),
        "sample_stats": dataset({"lp": own[LOG_DENSITY]}),
        "prior": dataset({n: x.quantile(rng.random(shape)) for n, x in priors_of(kernel).items()}),
        "observed_data": xr.merge(list(map(observed, kernel.study.observables)), join="outer"),
    }
