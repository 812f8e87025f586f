"""Reading the study of an older store, so that it runs again just as it ran then."""

from typing import Any

from episweep.kernels.symbolic.switches import conditions, plain_time
from episweep.kernels.symbolic.system import System
from episweep.study.base import validate
from episweep.study.document import Document
from episweep.study.schema import Study

_OLD_SOLVER = {"method": "rk4", "step": 0.5}


def stored_study(keys: dict[str, Any], format_version: int, location: str) -> Study:
    if format_version == 1:
        for region in keys["regions"]:
            region["whole"] = region.get("whole") or None  # there, false was only the default
    if format_version < 4:
        _state_old_defaults(keys)
    study = validate(Study, Document(keys, location))
    if format_version < 4 and not study.stochastic and may_switch_late(study):
        solver = study.scheme.model_copy(update={"discrete": True})
        study = study.model_copy(update={"solver": solver})
    return study


def _state_old_defaults(keys: dict[str, Any]) -> None:
    if "stochastic" in keys:
        keys["stochastic"] = keys["stochastic"] | {"discrete": True}
    elif "solver" not in keys and "solver" not in keys["model"]:
        keys["solver"] = _OLD_SOLVER
    if isinstance(keys["start"], str):  # a date, and not a number
        return
    for holder in (keys, *keys["regions"]):
        for name, given in holder.get("inputs", {}).items():
            if "t" in keys["model"]["inputs"][name] and len(given["values"]) > 1:
                given.setdefault("times", "periods")


def may_switch_late(study: Study) -> bool:
    """Tell whether Euler, reading the time as a step begins, could switch a step late."""
    if study.scheme.method != "euler":
        return False
    system = System.of(study)
    on_time = conditions(system.rates, system.moving)
    return any(plain_time(condition, system.moving, nudged=False) is None for condition in on_time)
