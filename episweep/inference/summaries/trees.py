"""Draws as an xarray DataTree, in the groups that ArviZ expects."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep._version import __version__
from episweep.core.arrays import Floats
from episweep.core.ticks import times_from
from episweep.ensembles.draws import DIVERGED, Draws
from episweep.ensembles.ensemble import LOG_DENSITY
from episweep.inference.density.pointwise import pointwise
from episweep.inference.density.posterior import Density
from episweep.kernels.kernel import Kernel
from episweep.storage.outputs import replacing
from episweep.study.loading import PathLike
from episweep.study.model.strata import base_of
from episweep.study.schema import Study

if TYPE_CHECKING:
    import xarray as xr

_PRIOR_DRAWS = 2000


def write_draws(posteriors: Sequence[Draws], path: PathLike) -> None:
    with replacing(path) as draft:
        as_tree(posteriors).to_netcdf(draft, engine="h5netcdf")


def as_tree(posteriors: Sequence[Draws]) -> "xr.DataTree":
    import xarray as xr

    regions = [
        _groups(draws, prior)
        for draws, prior in zip(posteriors, _prior_draws(posteriors), strict=True)
    ]
    codes = xr.DataArray([draws.cube.code for draws in posteriors], dims="region")
    groups = {}
    common = {name for draws in posteriors for name in draws.shared}
    common -= {name for x in posteriors for name in x.cube.lattice.swept if name not in x.shared}
    common = {
        *map(base_of, common),
        *(("lp", "diverging") if posteriors[0].cube.study.joining else ()),
    }
    for name, dataset in regions[0].items():
        if len(posteriors) > 1:
            shared = {x: region[name][x] for region in regions for x in region[name] if x in common}
            regional = [region[name].drop_vars(shared, errors="ignore") for region in regions]
            dataset = xr.concat(regional, codes, join="outer").assign(shared)
            dataset = dataset.transpose(..., "region", missing_dims="ignore")
        if name == "log_likelihood":
            dataset = _without_gaps(dataset)
        groups[name] = dataset.assign_attrs(
            inference_library="episweep", inference_library_version=__version__
        )
    return xr.DataTree.from_dict(groups)


def _prior_draws(posteriors: Sequence[Draws]) -> list[dict[str, Floats]]:
    rng = np.random.default_rng(posteriors[0].record["seed"])
    joint = [draws for draws in posteriors if draws.is_joint]
    priors: dict[Draws, dict[str, Floats]] = {}
    for group in filter(None, [joint, *([draws] for draws in posteriors if not draws.is_joint)]):
        density = Density([draws.cube.kernel() for draws in group])
        priors |= zip(
            group, density.points(density.draw_prior(rng, _PRIOR_DRAWS), rng), strict=True
        )
    return [priors[draws] for draws in posteriors]


def _dataset(study: Study, arrays: Mapping[str, Any]) -> "xr.Dataset":
    """Make a dataset of arrays [chain, draw]. A parameter's dates or strata become dimensions."""
    import xarray as xr

    chains, count = next((x.shape for x in arrays.values()), (0, 0))  # a region may fix all
    coordinates = {"chain": np.arange(chains), "draw": np.arange(count)}
    shapes = study.model.shapes
    cells = study.cells
    variables = {}
    names = [base_of(cell) if base_of(cell) in cells else cell for cell in arrays]
    for name in dict.fromkeys(names):
        labels: dict[str, Any] = {}
        if walk := study.walks.get(name):
            labels = {walk.dimension: times_from(study.start, walk.first_days)}
        elif name in cells:
            labels = {dim: list(shapes.labels(dim)) for dim in shapes.dims(name)}
        values = np.stack([arrays[cell] for cell in cells.get(name, [name])], axis=-1)
        values = values.reshape(chains, count, *map(len, labels.values()))
        variables[name] = xr.DataArray(values, coordinates | labels)
    return xr.Dataset(variables)


def _groups(draws: Draws, prior: Mapping[str, Floats]) -> dict[str, "xr.Dataset"]:
    kernel = draws.cube.kernel()
    study = draws.cube.study
    names = draws.record["effective_draws"]
    diverged = np.zeros(draws[LOG_DENSITY].shape, bool)
    if DIVERGED in draws.record["names"]:
        diverged = draws[DIVERGED] > 0
    series = pointwise(draws)
    of_posterior = {name: draws[name] for name in names}
    of_prior = {name: prior[name][None] for name in names if name in prior}
    observed = {name: target.values[target.days] for name, target in kernel.targets.items()}
    log_likelihood = {name: reports.log_likelihood for name, reports in series.items()}
    replicated = {name: reports.replicated for name, reports in series.items()}
    return {
        "posterior": _dataset(study, of_posterior),
        "sample_stats": _dataset(study, {"lp": draws[LOG_DENSITY], "diverging": diverged}),
        "prior": _dataset(study, of_prior),
        "observed_data": _by_date(kernel, observed),
        "log_likelihood": _by_date(kernel, log_likelihood),
        "posterior_predictive": _by_date(kernel, replicated),
    }


def _by_date(kernel: Kernel, series: Mapping[str, Floats]) -> "xr.Dataset":
    """Make a dataset of each fitted series over [report] or [chain, draw, report].

    Strata become dimensions, since a label may hold what a variable's name may not.
    """
    import xarray as xr

    study = kernel.study
    shapes = kernel.study.model.shapes
    variables = []
    lengths = next(iter(series.values())).shape[:-1]
    leading = {dim: np.arange(n) for dim, n in zip(("chain", "draw"), lengths, strict=False)}
    for name in study.observables:
        days = {cell: kernel.targets[cell].days for cell in shapes.cells(name)}
        every = np.unique(np.concatenate(list(days.values())))
        values = np.full((*lengths, len(every), len(days)), np.nan)
        for i, (cell, reported) in enumerate(days.items()):
            values[..., np.searchsorted(every, reported), i] = series[cell]
        labels = {dim: list(shapes.labels(dim)) for dim in shapes.dims(name)}
        coordinates = leading | {"date": times_from(study.start, every)} | labels
        values = values.reshape(*lengths, len(every), *shapes.shape(name))
        variables.append(xr.DataArray(values, coordinates, name=name))
    return xr.merge(variables, join="outer")


def _without_gaps(dataset: "xr.Dataset") -> "xr.Dataset":
    """ArviZ takes every entry for a report. So a variable with gaps lists its reports instead."""
    import xarray as xr

    variables = {}
    for name, array in dataset.items():
        places = array.dims[2:]
        known = np.nonzero(array[0, 0].notnull().values)
        if len(known[0]) < array[0, 0].size:
            picks = (xr.DataArray(x, dims=f"{name}_report") for x in known)
            array = array.isel(dict(zip(places, picks, strict=True)))
            array = array.rename({dim: f"{name}_{dim}" for dim in places})
        variables[name] = array
    return xr.Dataset(variables)
