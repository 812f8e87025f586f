"""Studies as YAML text."""

import math
from typing import Any

import yaml

from episweep.study.loading import builtin, load_model
from episweep.study.schema import Study


def flow_text(value: Any) -> str:
    """Return a value on one line, quoted wherever YAML could take it for something else."""
    text = yaml.safe_dump(
        [value], default_flow_style=True, allow_unicode=True, width=math.inf, sort_keys=False
    )
    return str(text).strip()[1:-1]


def study_text(study: Study) -> str:
    document = study.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    if study.model.name in builtin("models") and load_model(study.model.name) == study.model:
        document["model"] = study.model.name
    if study.ahead is not None:
        del document["horizon"]
    if study.solver:
        # A step that was chosen is chosen again, for the study as it will then be.
        automatic = {"step", "chosen"} if study.solver.chosen else set()
        document["solver"] = study.solver.model_dump(exclude_none=True, exclude=automatic)
    for holder in (document, *document.get("regions", ())):
        holder.pop("weekdays", None)
        for name, axis in holder.get("parameters", {}).items():
            if axis.keys() in ({"value"}, {"values"}, {"distribution"}):
                (holder["parameters"][name],) = axis.values()
            elif "shared" in axis:
                holder["parameters"][name] = {"shared": axis["distribution"]}
    return str(
        yaml.safe_dump(
            document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
        )
    )
