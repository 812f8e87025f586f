"""What all schemas share: strict keys, common field types, and errors that name their place."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from episweep.core import limits
from episweep.core.errors import InputError, brief, suggest
from episweep.core.ticks import NUMBERS, Tick, plain_date
from episweep.study.document import Document, KeyPath


class Misplaced(ValueError):
    """A fault at `place`, which is relative to the mapping being checked."""

    def __init__(self, place: KeyPath, message: str) -> None:
        super().__init__(message)
        self.place = place


@contextmanager
def at(*place: str | int) -> Iterator[None]:
    """Give a fault inside the block its place in the file."""
    try:
        yield
    except ValueError as error:
        raise Misplaced(place, str(error)) from None


class Schema(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        defer_build=True,
    )

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """Turn a short form, such as `loss: poisson`, into the full mapping."""
        return value

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, value: Any) -> Any:
        if isinstance(value, cls):
            return value
        value = cls._expand(value)
        if isinstance(value, Mapping):
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            for key in value:
                if key not in keys:
                    cut = ""
                    if value[key] is None:
                        cut = " Inside {…} a comma ends a value: quote the value."
                    raise Misplaced(
                        (key,), f"unknown key {brief(key)}.{cut} {suggest(str(key), keys)}"
                    )
            return {key: item for key, item in value.items() if item is not None}
        return value

    def to_dict(self) -> dict[str, Any]:
        """Plain data that validates back to an equal object."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]00:00(?::00)?)?")


def as_date(value: Any) -> dt.date:
    if isinstance(value, dt.datetime):
        value = value.date()
    try:
        match = _DATE.fullmatch(str(value).strip())
        if match:
            day = dt.date(*map(int, match.groups()))
            if day.year in limits.YEARS:
                return day
    except ValueError:
        pass
    raise ValueError(f"{brief(value)} is not a date. Write year-month-day, such as 2020-03-15.")


def as_date_or_tick(value: Any) -> dt.date:
    if re.fullmatch(r"-?\d{1,7}", str(value).strip()) and int(str(value)) in NUMBERS:
        return Tick.of(int(str(value)))
    return as_date(value)


def as_number_or_date(value: Any) -> float | dt.date:
    if isinstance(value, dt.date) or _DATE.match(str(value).strip()):
        return as_date(value)
    try:
        number = float(value)
        if abs(number) < 1e300:
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{brief(value)} is not a number or a date. Write one like 0.5 or 2020-03-15.")


def check_same_kind(day: dt.date, start: dt.date) -> dt.date:
    if isinstance(day, Tick) != isinstance(start, Tick):
        kind = "whole number" if isinstance(start, Tick) else "date, such as 2020-03-15"
        raise ValueError(f"{brief(day)} does not go with `start: {start}`. Write a {kind}.")
    return day


def date_argument(value: str | int | dt.date, name: str, start: dt.date) -> dt.date:
    try:
        return check_same_kind(as_date_or_tick(value), start)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Date = Annotated[
    dt.date, PlainValidator(as_date_or_tick), PlainSerializer(plain_date, when_used="json")
]
Value = Annotated[float | dt.date, BeforeValidator(as_number_or_date)]
Text = Annotated[str, Field(min_length=1, max_length=500)]
Positive = Annotated[float, Field(gt=0)]
OneOrMany = BeforeValidator(_as_list)

S = TypeVar("S", bound=Schema)


def validate(schema: type[S], document: Document) -> S:
    try:
        return schema.model_validate(document.data)
    except ValidationError as error:
        raise explained(error, document) from None


def explained(error: ValidationError, document: Document, within: KeyPath = ()) -> InputError:
    lines = [_explain(fault, document, within) for fault in error.errors()[:8]]
    return InputError("\n".join(lines))


def _explain(detail: Mapping[str, Any], document: Document, within: KeyPath) -> str:
    cause = detail.get("ctx", {}).get("error")
    place = (*within, *detail["loc"], *getattr(cause, "place", ()))
    if cause is not None:
        message = str(cause)
    elif detail["type"] == "missing":
        message = f"this key is required. Add `{place[-1]}:` with a value."
    elif detail["type"] in ("model_type", "dict_type"):
        message = f"found {brief(detail['input'])}. Write `key: value` pairs here."
    else:
        wanted = re.sub(r"^\w+ should", "It should", detail["msg"])
        message = f"found {brief(detail['input'])}. {wanted}."
    return f"{document.describe(place)}: {message}"
