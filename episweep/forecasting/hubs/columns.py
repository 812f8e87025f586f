"""The types that a hub's validator requires of the columns of a Parquet file.

A column has the simplest type that holds every value in `tasks.json`, over all rounds and targets.
So `output_type_id` is text for FluSight, which also takes categories, and a number for RespiCast.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_ARROW_NAMES = {
    "character": "string",
    "double": "float64",
    "integer": "int32",
    "logical": "bool",
    "Date": "date32",
}


def column_types(model_tasks: Sequence[Mapping[str, Any]], id_type: str) -> dict[str, str]:
    """Return Arrow's name for each column's type. `id_type` is `output_type_id_datatype`."""
    candidates = defaultdict(set)
    candidates["output_type"] = {"character"}
    for model_task in model_tasks:
        for column, hub_type in _types_in(model_task):
            candidates[column].add(hub_type)
    if id_type != "auto":
        candidates["output_type_id"] = {id_type}
    return {column: _ARROW_NAMES[_common_type(types)] for column, types in candidates.items()}


def _types_in(model_task: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield a column and a type for everything that the task allows."""
    for column, values in model_task["task_ids"].items():
        for hub_type in _types_of(values):
            yield column, hub_type
    for output in model_task["output_type"].values():
        yield "value", output.get("value", {}).get("type", "double")
        if "output_type_id_params" in output:
            yield "output_type_id", output["output_type_id_params"].get("type", "character")
        for hub_type in _types_of(output.get("output_type_id") or {}):
            yield "output_type_id", hub_type


def _types_of(values: Mapping[str, Any]) -> Iterator[str]:
    required = values.get("required") or []
    optional = values.get("optional") or []
    for value in [*required, *optional]:
        match value:
            case None | "NA":
                continue
            case int():
                yield "integer"
            case float():
                yield "double"
            case str() if re.fullmatch(r"\d{4}-\d\d-\d\d", value):
                yield "Date"
            case _:
                yield "character"


def _common_type(types: set[str]) -> str:
    if len(types) == 1:
        return next(iter(types))
    return "double" if types == {"integer", "double"} else "character"
