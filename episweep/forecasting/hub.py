"""What a forecast hub's `tasks.json` asks for, for one quantile target."""

import datetime as dt
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from episweep.analysis.tables import Row
from episweep.errors import InputError, listing
from episweep.study.arrays import Floats
from episweep.study.loading import PathLike

# The task ids that can be filled in, and the other names that hubs give them.
_ROLES = {
    **dict.fromkeys(("reference_date", "origin_date", "forecast_date"), "reference_date"),
    **dict.fromkeys(("target_end_date", "target_date"), "target_end_date"),
    **{name: name for name in ("target", "horizon", "location")},
}


@dataclass(frozen=True)
class Task:
    """One of a hub's model tasks. `required` and `allowed` hold values by column."""

    required: dict[str, list[Any]]
    allowed: dict[str, list[Any]]
    roles: dict[str, str]  # each column's, where it has one
    levels: Floats
    value: Mapping[str, Any]

    def values(self, role: str, required: bool = False) -> list[Any]:
        column = next((name for name, own in self.roles.items() if own == role), "")
        return (self.required if required else self.allowed).get(column, [])

    def horizons(self, weeks: int | None) -> list[int]:
        """All that the hub takes, up to so many weeks that are not yet reported."""
        allowed = sorted(map(int, self.values("horizon")))
        ahead = [horizon for horizon in allowed if horizon >= 0]
        if not ahead or (weeks or 0) > len(ahead):
            raise InputError(
                f"The hub takes the horizons {listing(allowed)}, which are {len(ahead)} weeks. "
                "Ask for fewer --weeks."
            )
        chosen = [horizon for horizon in allowed if horizon <= ahead[(weeks or len(ahead)) - 1]]
        self.check("horizon", chosen, "Leave out --weeks.")
        return chosen

    def check(self, role: str, given: Sequence[Any], remedy: str) -> None:
        lacking = [x for x in self.values(role, required=True) if x not in given]
        if lacking:
            raise InputError(f"The hub requires the {role} {listing(lacking)}. {remedy}")

    def row(self, row: Row) -> Row:
        """A row in the usual columns, as the hub wants it."""
        own = {}
        for column, allowed in self.allowed.items():
            role = self.roles.get(column)
            value = own[column] = row[role] if role else next(iter(allowed), None)
            written = value.isoformat() if isinstance(value, dt.date) else value
            if allowed and written not in allowed:
                raise InputError(f"The hub takes no {column} {value}. Use its current tasks.json.")
        low, high = self.value.get("minimum", 0), self.value.get("maximum", np.inf)
        value = min(max(row["value"], low), high)
        value = round(value) if self.value.get("type") == "integer" else value
        return (
            own | {name: row[name] for name in ("output_type", "output_type_id")} | {"value": value}
        )


@dataclass(frozen=True)
class Hub:
    tasks: list[Task]  # for the target, one from each group of rounds

    @classmethod
    def read(cls, path: PathLike, target: str) -> "Hub":
        file = Path(path).expanduser()
        file = file / "hub-config/tasks.json" if file.is_dir() else file
        try:
            rounds = json.loads(file.read_text(encoding="utf-8-sig"))["rounds"]
            every = [task for each in rounds for task in each["model_tasks"]]
            of_quantiles = [task for task in every if "quantile" in task["output_type"]]
            offered = [name for task in of_quantiles for name in _targets(task)]
            tasks = [_task(task, target) for task in of_quantiles if target in _targets(task)]
            for each in rounds:
                _check_others(each["model_tasks"], target)
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}. Check --hub.") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{file} is not a hub's tasks.json ({type(error).__name__}: {error}). Take that "
                "file from the hub's folder hub-config."
            ) from None
        if not tasks:
            raise InputError(
                f"The hub takes no quantiles of '{target}', only of: "
                f"{listing(dict.fromkeys(offered)) or 'nothing'}. If your data is one of these, "
                "name it as `target` in the study."
            )
        return cls(tasks)

    @property
    def rounds(self) -> list[dt.date]:
        dates = (x for task in self.tasks for x in task.values("reference_date"))
        return sorted(set(map(dt.date.fromisoformat, dates)))

    @property
    def week_end(self) -> dt.date:
        """A day on which the hub's weeks end."""
        ends = self.tasks[-1].values("target_end_date")
        return dt.date.fromisoformat(ends[-1]) if ends else self.rounds[-1]

    def task_for(self, reference: dt.date) -> Task | None:
        day = reference.isoformat()
        return next((task for task in self.tasks if day in task.values("reference_date")), None)


def _listed(given: Mapping[str, Any], *kinds: str) -> list[Any]:
    return [value for kind in kinds or ("required", "optional") for value in given.get(kind) or ()]


def _targets(given: Mapping[str, Any]) -> list[str]:
    listed = _listed(given["task_ids"].get("target", {}))
    return listed or [each["target_id"] for each in given["target_metadata"]]


def _check_others(tasks: Sequence[Mapping[str, Any]], target: str) -> None:
    """A submission with only this target's quantiles must be complete."""
    if not any(target in _targets(each) for each in tasks):
        return
    for each in tasks:
        others = set(_listed(each["task_ids"].get("target", {}), "required")) - {target}
        if target in _targets(each):
            kinds = each["output_type"].items()
            others |= {name for name, x in kinds if name != "quantile" and x.get("is_required")}
        if others:
            raise InputError(
                f"The hub also requires {listing(sorted(others))}, which episweep does not "
                "forecast. Leave out --hub, and complete the file yourself."
            )


def _task(given: Mapping[str, Any], target: str) -> Task:
    ids, quantile = given["task_ids"], given["output_type"]["quantile"]
    allowed = {name: _listed(values) for name, values in ids.items()}
    roles = {name: _ROLES[name] for name in ids if name in _ROLES and allowed[name]}
    units = {x.get("time_unit") for x in given["target_metadata"] if x["target_id"] == target}
    open_ids = [name for name in ids if name not in roles and len(allowed[name]) > 1]
    if open_ids or units - {"week"} or {"reference_date", "horizon"} - {*roles.values()}:
        why = f"by {listing(open_ids)}" if open_ids else "in another form"
        raise InputError(
            f"The hub wants '{target}' {why}, and episweep forecasts only by location and week "
            "ahead. Leave out --hub, or choose another `target`."
        )
    for name in (name for name, role in roles.items() if role.endswith("date")):
        allowed[name] = [dt.date.fromisoformat(text).isoformat() for text in allowed[name]]
    levels = np.unique(np.array(_listed(quantile["output_type_id"]), float))
    if not len(levels) or levels[0] <= 0 or levels[-1] >= 1:
        raise InputError(
            f"The hub wants the quantiles {listing(levels)}, and only those between 0 and 1 are "
            "finite. Leave out --hub."
        )
    required = {name: _listed(values, "required") for name, values in ids.items()}
    return Task(required, allowed, roles, levels, quantile.get("value", {}))
