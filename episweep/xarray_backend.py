"""`xr.open_datatree(store, engine="episweep")`. xarray imports this to list its engines."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class Backend(BackendEntrypoint):
    """It opens only regions that are whole, and adds `projected`."""

    description = "Open an episweep store, with its checks"
    supports_groups = True

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
    ) -> xr.Dataset:
        """`group` names the region. It may be left out if the store has just one."""
        from episweep.results import Results

        dataset = Results(filename_or_obj).region(group and group.strip("/"))
        return dataset.drop_vars(drop_variables or (), errors="ignore")

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        regions: str | Iterable[str] | None = None,
    ) -> dict[str, xr.Dataset]:
        from episweep.results import Results

        groups = Results(filename_or_obj).to_datatree(regions).to_dict()
        return {
            path: x.drop_vars(drop_variables or (), errors="ignore") for path, x in groups.items()
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))
