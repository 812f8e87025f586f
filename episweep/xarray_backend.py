"""`xr.open_datatree(store, engine="episweep")`. xarray imports this to list its engines."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from episweep.core.errors import InputError, listing

if TYPE_CHECKING:
    from episweep.results import Results

_DECODING = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "use_cftime",
    "concat_characters",
    "decode_coords",
)


class Backend(BackendEntrypoint):
    """It opens only regions that are complete, and adds `projected`."""

    description = "Open an episweep store, with its checks"
    supports_groups = True
    # xarray looks here for the options that `decode_cf=False` turns off.
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "group", *_DECODING)

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
        **decoding: Any,
    ) -> xr.Dataset:
        """`group` names the region. It may be left out if the store has just one."""
        results = _open(filename_or_obj, decoding)
        dataset = results.region(_region_of(group, results), **decoding)
        return dataset.drop_vars(drop_variables or (), errors="ignore")

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
        regions: str | Iterable[str] | None = None,
        **decoding: Any,
    ) -> dict[str, xr.Dataset]:
        """`group` makes one region the root, and `regions` chooses the root's children."""
        results = _open(filename_or_obj, decoding)
        region = _region_of(group, results)
        if region is None:
            datasets = results.to_datatree(regions, **decoding).to_dict()
        elif regions is None:
            datasets = {".": results.region(region, **decoding)}  # paths are relative to `group`
        else:
            raise InputError("`group` and `regions` both choose regions. Pass one.")
        return {
            path: dataset.drop_vars(drop_variables or (), errors="ignore")
            for path, dataset in datasets.items()
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))


def _open(store: Any, decoding: Mapping[str, Any]) -> "Results":
    from episweep.results import Results

    unknown = [option for option in decoding if option not in _DECODING]
    if unknown:
        raise InputError(
            f'The engine "episweep" does not take {listing(unknown)} here. Leave that out, or '
            'use engine="zarr", which reads the store without its checks.'
        )
    return Results(store)


def _region_of(group: str | None, results: "Results") -> str | None:
    """Return the region that `group` names, or None for the root.

    A group may be a region's code or name, its path in the tree, or its path in the store.
    """
    from episweep.storage.layout import folder_name

    path = (group or "").strip("/")
    if not path:
        return None
    if path in results.regions:
        return path
    if path.partition("/")[0] in ("analyses", "index", "kept"):
        raise InputError(
            f'The engine "episweep" opens only regions. Open {path} with engine="zarr".'
        )
    folder = path.removeprefix("regions/")
    codes = {folder_name(code): code for code in results.regions}
    return codes.get(folder, path)
