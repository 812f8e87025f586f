"""Files and tables that a scenario puts in the place of an input."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from episweep.regions.inputs import read_input
from episweep.study.base import validate
from episweep.study.document import Document
from episweep.study.inputs import Input
from episweep.study.loading import revise
from episweep.study.model import Model
from episweep.study.schema import Study

_FILE = re.compile(r".*\.[A-Za-z]{2,7}")  # no expression ends so


def as_items(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _is_one_table(given: Any, model: Model, name: str) -> bool:
    """A flat list is one scenario for each number, even if it could be a vector."""
    labelled = isinstance(given, Mapping) or hasattr(given, "to_dict")
    strata = len(model.shapes.dims(name))
    return labelled or (isinstance(given, np.ndarray) and given.ndim == strata > 1)


def with_input_overrides(
    study: Study, values: Mapping[str, Any]
) -> tuple[Study, dict[str, list[Any]], dict[str, str]]:
    """A region's study with an input for each file, `values` in their terms, and the files."""
    formulas = {name: as_items(given) for name, given in values.items()}
    model, files, inputs = study.model, dict[str, str](), dict(study.inputs)
    declared = dict(model.inputs)
    for name in (name for name in values if name in model.inputs):
        if _is_one_table(values[name], model, name):
            formulas[name] = [values[name]]
        timing = (study.inputs | study.regions[0].inputs)[name].timing
        for i, item in enumerate(formulas[name]):
            if isinstance(item, Mapping | list | tuple) or np.ndim(item):
                given, label = {"values": item}, f"table {i + 1}"
            elif isinstance(item, os.PathLike) or _FILE.fullmatch(str(item)):
                given, label = {"path": os.path.expanduser(item)}, str(item)
            else:
                continue
            file = validate(Input, Document(given | timing, name))
            other = formulas[name][i] = f"{name[:40]}_in_scenario_{len(files) + 1}"
            (inputs[other],) = read_input(model, name, file, study.regions)
            declared[other], files[other] = model.inputs[name], label
    if files:
        wider = Model.model_validate(model.to_dict() | {"inputs": declared})
        study = revise(study, model=wider, inputs=inputs)
    return study, formulas, files
