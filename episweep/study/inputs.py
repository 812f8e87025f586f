"""The `inputs` of a study: the vectors, matrices and dated series that its model reads."""

import datetime as dt
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from episweep.core.arrays import Floats
from episweep.core.errors import brief, listing, suggest
from episweep.core.ticks import Tick, plain_date
from episweep.study.base import Text, as_date, as_date_or_tick, check_same_kind
from episweep.study.model.expressions import date_to_time
from episweep.study.model.strata import COLUMN, Shapes
from episweep.study.sources import Source

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
Learnt = Literal["first", "peak", "season", "all"]
_FOR_COUNTS = (
    "columns",
    "series",
    "counts",
    "gaps",
    "falls",
    "derived",
    "scale",
    "simulate",
    "dated",
    "incomplete",
    "holidays",
    "outliers",
)


def series_key(name: str) -> str:
    """Return the name under which a dated input's table is given to kernels and namespaces."""
    return f"_series_{name}"


class Input(Source):
    """Values written in the study, or a file. Once the file is read, only the values are left."""

    values: Any = None
    column: Text | None = None
    between: Literal["hold", "linear"] | None = None
    times: Literal["periods", "instants"] | None = None  # what keys that are numbers mean
    planned: bool | None = None  # a file's values were known in advance, so `as_of` cuts none
    learnt: Learnt | None = None  # a run gives each region its own value; until then it is 0
    of: Text | None = None  # the series that it is learnt from

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and value.keys() & {"path", "url", "sha256", "values"}:
            return value
        if isinstance(value, Mapping) and "learnt" in value:
            return {**value, "values": 0}
        named = isinstance(value, str) and not value.strip()[-1:].isdigit()
        if named or isinstance(value, os.PathLike):
            return {"path": str(value)}
        return {"values": value}

    @field_validator("values")
    @classmethod
    def _as_plain_data(cls, value: Any) -> Any:
        return _plain(value)

    @model_validator(mode="after")
    def _check_origin(self) -> Self:
        if (self.values is None) != bool(self.path or self.sha256):
            raise ValueError("give either `values` or a file.")
        for key in _FOR_COUNTS:
            if getattr(self, key) not in (None, {}, "keep"):
                raise ValueError(
                    f"`{key}` is for data, and has no effect on an input. Choose its values with "
                    "`column` and `filter`, and do any arithmetic under the model's `let`."
                )
        return self

    @property
    def timing(self) -> dict[str, Any]:
        """The keys that say when its values hold."""
        return {"between": self.between, "times": self.times}

    @property
    def is_measured(self) -> bool:
        """Whether it is a file whose values, if they are dated, became known on their dates."""
        return self.values is None and not self.planned

    @property
    def has_several_values(self) -> bool:
        return isinstance(self.values, Mapping) and len(self.values) > 1

    def array(self, name: str, shapes: Shapes, start: dt.date) -> Floats:
        return _array(_with_times(self.values, start), shapes.dims(name), shapes)

    def table(self, name: str, shapes: Shapes, start: dt.date, days: int) -> Floats:
        """Return a dated input as [day, 2, …]: within each day it is `first + second * t`."""
        if self.learnt:
            return np.zeros((days + 1, 2))
        if not isinstance(self.values, Mapping) or not self.values:
            raise ValueError("it changes with time. Give a dated file, or a value by date.")
        if self.times == "instants" and not isinstance(start, Tick):
            raise ValueError("a value holds from the start of its date. Remove `times`.")
        later = int(self.times == "instants")  # the period that begins at the instant 5 is 6
        by_day = {}
        for key, value in _with_times(self.values, start).items():
            date = check_same_kind(as_date_or_tick(key), start)
            by_day[(date - start).days + later] = value
        known = np.array(sorted(by_day))
        if known[0] > 1:
            first = plain_date(start + dt.timedelta(days=int(known[0]) - later))
            otherwise = " If its keys count periods, add `times: periods`." if later else ""
            raise ValueError(
                f"it begins on {first}, but the model needs it from `start` ({start}). Give it an "
                f"earlier value, or start later.{otherwise}"
            )
        values = np.array([_array(by_day[day], shapes.dims(name), shapes) for day in known])
        column = (slice(None), *[None] * (values.ndim - 1))
        slopes = np.zeros(values.shape)
        if self.between == "linear":
            slopes[:-1] = np.diff(values, axis=0) / np.diff(known)[column]
        at = np.searchsorted(known, np.arange(days + 1), "right").clip(1) - 1
        intercepts = values - slopes * (known - 1)[column]  # a day begins at its number less 1
        return np.stack([intercepts[at], slopes[at]], axis=1)


def _plain(value: Any) -> Any:
    """Return numbers in lists and in mappings with text for keys, as JSON holds them."""
    if hasattr(value, "to_pandas") and np.ndim(value) < 3:  # xarray
        value = value.to_pandas()
    if hasattr(value, "axes") and all(x.dtype.kind == "i" and not x.name for x in value.axes):
        counted = all(index.tolist() == list(range(len(index))) for index in value.axes)
        value = value.to_numpy() if counted and value.ndim > 1 else value
    if hasattr(value, "axes"):  # pandas: a table's index is its rows
        if not all(x.is_unique for x in value.axes):
            raise ValueError("a label appears twice. Keep one value for each.")
        value = value.T.to_dict()
    if isinstance(value, Mapping):
        return {str(key).removesuffix(" 00:00:00"): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_plain(item) for item in value]
    if _DATE.fullmatch(str(value).removesuffix(" 00:00:00")):
        return as_date(str(value)[:10]).isoformat()
    try:
        if math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{brief(value)} is not a number. Give a number for every label.")


def _with_times(values: Any, start: dt.date) -> Any:
    """Turn a date among the values into the time at which it begins, as for a parameter."""
    if isinstance(values, Mapping):
        return {key: _with_times(item, start) for key, item in values.items()}
    if isinstance(values, list):
        return [_with_times(item, start) for item in values]
    if isinstance(values, str) and isinstance(start, Tick):
        raise ValueError(f"this study has no dates. Write {values} as a number.")
    return date_to_time(as_date(values), start) if isinstance(values, str) else values


def _array(values: Any, dims: Sequence[str], shapes: Shapes) -> Floats:
    if isinstance(values, float):
        return np.full(shapes.sizes(dims), values)
    if not dims:
        raise ValueError(f"found {brief(values)} where a number belongs. It has too many strata.")
    stratum = dims[0].rstrip(COLUMN)
    labels = shapes.labels(dims[0])
    if isinstance(values, Mapping):
        for label in values.keys() - set(labels):
            raise ValueError(f"{stratum} has no label '{label}'. {suggest(label, labels)}")
        missing = [label for label in labels if label not in values]
        if missing:
            raise ValueError(f"no value for {listing(missing)} of {stratum}. Add one, even if 0.")
        values = [values[label] for label in labels]
    if len(values) != len(labels):
        raise ValueError(
            f"found {len(values)} values along {stratum}, which has {len(labels)} labels. Give "
            "one for each."
        )
    if dims[1:] and any(isinstance(item, float) for item in values):
        raise ValueError(
            f"it needs a list for each {stratum}, with a value for each {dims[1].rstrip(COLUMN)}."
        )
    return np.array([_array(item, dims[1:], shapes) for item in values])
