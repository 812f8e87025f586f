"""A dataset's attributes in a form that netCDF can hold."""

import json
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np


class _MappingText(Mapping[str, Any], str):
    """JSON text to a file, and still a mapping to programs that read `attrs["fixed"][name]`."""

    def __getitem__(self, key: Any) -> Any:
        return json.loads(str(self))[key]

    def __iter__(self) -> Iterator[str]:
        yield from json.loads(str(self))

    def __len__(self) -> int:
        return len(json.loads(str(self)))

    def __eq__(self, other: object) -> bool:
        return Mapping.__eq__(self, other) if isinstance(other, Mapping) else str(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    # h5py can store `str` itself, but no subclass. h5netcdf passes any other scalar through
    # `np.atleast_1d` first. So this poses as one, and there turns into ASCII that h5py can store.
    dtype = np.dtype("uint8")

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        text = str(self).encode("ascii")
        arguments = [text if argument is self else argument for argument in args]
        return function(*arguments, **kwargs)


Number.register(_MappingText)  # for `np.isscalar`


def for_netcdf(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """netCDF holds neither mappings nor truth values."""
    converted = dict(attributes)
    for name, value in attributes.items():
        if isinstance(value, dict):
            converted[name] = _MappingText(json.dumps(value))
        elif isinstance(value, bool):
            converted[name] = int(value)
    return converted
