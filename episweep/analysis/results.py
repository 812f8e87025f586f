"""`episweep.open`: a store with every question as a method."""

from typing import TYPE_CHECKING

from episweep.analysis import (
    aggregation,
    drift,
    finer,
    identifiability,
    joint,
    points,
    profiles,
    queries,
    refinement,
    scenarios,
    trajectories,
)
from episweep.kernels.evaluate import Namespace
from episweep.storage import status
from episweep.storage.store import Client, Reader, Store
from episweep.study.loading import PathLike
from episweep.study.schema import population_of

if TYPE_CHECKING:
    import xarray as xr


class Results(Store):
    """A swept study. Each method checks that the regions it reads are whole."""

    status = status.status
    best = queries.best
    query = queries.query
    curve = queries.curve
    export_points = points.export_points
    points = points.points
    aggregate = aggregation.aggregate
    joint = joint.joint
    profile = profiles.profile
    identify = identifiability.identify
    bands = trajectories.bands
    refine = refinement.refine
    finer_study = finer.finer_study
    scenarios = scenarios.scenarios
    drift = drift.drift

    def region(self, code: str | None = None) -> "xr.Dataset":
        """One region's arrays, lazily, with `projected` over the same dimensions as `error`."""
        import numpy as np
        import xarray as xr

        cube = Reader(self).cube(code)
        study, lattice = cube.study, cube.lattice
        dataset: xr.Dataset = xr.open_zarr(self.location, group=cube.shards.layout.path)
        state = [dataset[f"state_{name}"] for name in study.model.state]
        axes = [xr.DataArray(values, dims=name) for name, values in lattice.axes.items()]

        def project(*arrays: "np.typing.NDArray[np.float64]") -> object:
            values = dict(zip([*study.model.state, *lattice.axes], arrays, strict=True))
            others = {**lattice.fixed, "N": population_of(cube.region), "t": study.horizon}
            shape = np.broadcast_shapes(*(array.shape for array in arrays))
            return np.broadcast_to(Namespace(study.model, values | others)[study.projected], shape)

        projected = xr.apply_ufunc(
            project, *state, *axes, dask="parallelized", output_dtypes=[float]
        )
        about = {"long_name": f"{study.projected} on {study.date(study.horizon)}"}
        return dataset.assign(
            projected=projected.transpose(*lattice.axes).drop_attrs(deep=False).assign_attrs(about)
        )

    def __getitem__(self, code: str) -> "xr.Dataset":
        return self.region(code)


def open_results(store: PathLike, *, client: Client | None = None) -> Results:
    """Open a store: a folder or an `s3://` address.

    Args:
        client: A Dask client whose workers read the chunks. By default threads do, here.
    """
    return Results(store, client)
