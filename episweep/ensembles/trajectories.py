"""The trajectories of an ensemble's members, as arrays and as an xarray Dataset."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from episweep.core.arrays import Days, Floats
from episweep.core.ticks import times_from
from episweep.study.schema import Study

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Some expressions of the model, each as [time, member, its strata]."""

    study: Study
    curves: dict[str, Floats]
    days: Days  # of the rows. Unless `over` has chosen some, they are all from 0.

    def __getitem__(self, name: str) -> Floats:
        return self.curves[name]

    def rises(self, name: str, firsts: ArrayLike, lasts: ArrayLike) -> Floats:
        """Return [period, member]: the rise from the end of each first day to that of its last."""
        at_last = self[name][np.asarray(lasts)]
        at_first = self[name][np.asarray(firsts)]
        return np.asarray(at_last - at_first)

    def over(self, ends: Days, totals: Collection[str]) -> "Trajectories":
        """Return a row for each period from one of `ends` to the next: the new count of each of
        `totals`, and the last value of anything else."""
        firsts = ends[:-1]
        lasts = ends[1:]
        curves = {
            name: self.rises(name, firsts, lasts) if name in totals else curve[lasts]
            for name, curve in self.curves.items()
        }
        return Trajectories(self.study, curves, lasts)

    def to_dataset(self) -> "xr.Dataset":
        """Return a variable for each curve, over `draw`, `date` and its strata."""
        import xarray as xr

        shapes = self.study.model.shapes
        variables = {}
        for name, curve in self.curves.items():
            coordinates: dict[str, Any] = {
                "draw": np.arange(curve.shape[1]),
                "date": times_from(self.study.start, self.days),
            }
            coordinates |= {dim: list(shapes.labels(dim)) for dim in shapes.dims_of(name)}
            variables[name] = xr.DataArray(curve.swapaxes(0, 1), coordinates)
        return xr.Dataset(variables)


def by_region(datasets: Mapping[str, "xr.Dataset"]) -> "xr.Dataset":
    """Return them along `region`. NaN fills in for a region with fewer draws, or other dates."""
    import xarray as xr

    codes = xr.DataArray(list(datasets), dims="region", name="region")
    return xr.concat(list(datasets.values()), codes, join="outer")


def quantiles_by_row(curve: Floats, levels: Sequence[float]) -> Floats:
    """Return [level, time] over the members; NaN if there is none."""
    if not curve.shape[1]:
        return np.full((len(levels), len(curve)), np.nan)
    return np.quantile(curve, levels, axis=1)
