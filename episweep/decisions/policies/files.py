"""A plan: what may be chosen, what is wanted, and within which limits."""

import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from pydantic import Field, ValidationError

from episweep.core.errors import InputError, brief, suggest
from episweep.core.messages import say_once
from episweep.decisions.policies.choices import ChoiceSpace, Decision
from episweep.decisions.policies.goals import Goal
from episweep.decisions.scenarios.files import ScenariosLike, document_of
from episweep.study.base import Date, Schema, Text, check_same_kind, explained
from episweep.study.model.expressions import date_to_time, read_model_value
from episweep.study.schema import Study

Errors = type[Exception] | tuple[type[Exception], ...]

_MOST_CELLS = 200
_MOST_LIMITS = 50
_FORMS = "a range such as [0, 0.8] or [2025-01-10, 2025-03-01], or {over: STRATUM, sum: 1}"


class _Shares(Schema):
    over: Text
    total: float = Field(1, alias="sum", gt=0, allow_inf_nan=False)


class _Keys(Schema):
    choose: dict[str, Any] = Field(min_length=1)
    minimise: Text | None = None
    maximise: Text | None = None
    subject_to: list[Text] | dict[Text, Text] = Field(default_factory=list, max_length=_MOST_LIMITS)
    start: Date | None = Field(None, alias="from")


class PolicyPlan(NamedTuple):
    space: ChoiceSpace
    goal: Goal
    start: dt.date  # from when the choices hold


class PlanFile:
    def __init__(self, given: ScenariosLike) -> None:
        self._document, _ = document_of(given, "the plan", "plan file")
        keys = dict(self._document.data)
        if isinstance(keys.get("subject_to"), str):
            keys["subject_to"] = [keys["subject_to"]]
        try:
            self._keys = _Keys.model_validate(keys)
        except ValidationError as error:
            raise explained(error, self._document) from None

    @contextmanager
    def at(self, *place: str | int, caught: Errors = (ValueError, InputError)) -> Iterator[None]:
        """Give any error the line of this key."""
        try:
            yield
        except caught as error:
            raise InputError(f"{self._document.describe(place)}: {error}") from None

    def plan_for(self, study: Study) -> PolicyPlan:
        """`study` has one region."""
        keys = self._keys
        with self.at("from"):
            after_the_fit = study.date(study.window(study.regions[0]).stop)
            start = check_same_kind(keys.start or after_the_fit, study.start)
        decisions = []
        for name, written in keys.choose.items():
            with self.at("choose", name):
                decisions.append(_not_before(_decision(study, name, written), study, start))
        space = ChoiceSpace(decisions)
        with self.at("choose"):
            if len(space.cells) > _MOST_CELLS:
                raise ValueError(
                    f"these are {len(space.cells):,} numbers, and the limit is {_MOST_CELLS}. "
                    "Choose shares over a coarser stratum."
                )
        return PolicyPlan(space, self._goal(study), start)

    def _goal(self, study: Study) -> Goal:
        keys = self._keys
        goal = Goal(study, list(keys.choose))
        with self.at("maximise" if keys.maximise else "minimise"):
            if (keys.minimise is None) == (keys.maximise is None):
                raise ValueError("give either `minimise` or `maximise`, such as mean(deaths).")
            goal.aim_at(str(keys.minimise or keys.maximise), 1 if keys.minimise else -1)
        limits = keys.subject_to
        for place, text in limits.items() if isinstance(limits, dict) else enumerate(limits):
            with self.at("subject_to", place):
                goal.limit(place if isinstance(place, str) else text, text)
        with self.at("choose"):
            if not goal.statistics:
                raise ValueError(
                    "neither the objective nor a limit depends on the epidemic. Use mean(…), "
                    "quantile(…) or chance(…) in one of them."
                )
        return goal


def _decision(study: Study, name: str, written: Any) -> Decision:
    model = study.model
    known = [*model.parameters, *model.inputs]
    if name not in known:
        raise ValueError(f"'{name}' is not a parameter or an input. {suggest(name, known)}")
    dims = model.shapes.dims(name)
    if isinstance(written, Mapping) and "over" in written:
        try:
            shares = _Shares.model_validate(written)
        except ValidationError:
            raise ValueError("write {over: STRATUM, sum: 1}, with a sum above 0.") from None
        if dims != (shares.over,):
            raise ValueError(
                f"the model must declare it with that one stratum: `{name}: [{shares.over}]`."
            )
        cells = tuple(model.shapes.cells(name))
        if len(cells) == 1:
            raise ValueError(
                f"{shares.over} has one label, so there is nothing to share out. Give {name} its "
                "value in the study."
            )
        return Decision(name, cells, 0, shares.total)
    if not isinstance(written, list | tuple) or len(written) != 2:
        raise ValueError(f"found {brief(written)}. Write {_FORMS}.")
    if dims:
        raise ValueError(
            f"it has a value for each {dims[0]}. Choose its shares, with "
            f"{{over: {dims[0]}, sum: 1}}, "
            "or multiply it by a parameter and choose that."
        )
    low, high = (read_model_value(end, study.start) for end in written)
    if not low < high:
        raise ValueError(
            "its first end must be below its second. To fix a value, put it in the study."
        )
    are_dates = [_is_date(end) for end in written]
    if any(are_dates) and not all(are_dates):
        raise ValueError("one end is a date, and the other a number. Write both alike.")
    return Decision(name, (name,), low, high, all(are_dates))


def _not_before(decision: Decision, study: Study, start: dt.date) -> Decision:
    """A date in the past would only seem to be chosen, and act as `start` does."""
    earliest = date_to_time(start, study.start)
    if not decision.is_dated or decision.low >= earliest:
        return decision
    if decision.high <= earliest:
        raise ValueError(f"the choices hold from {start} on. Give it later dates, or set `from`.")
    say_once(f"{decision.name} is chosen from {start} on, when the choices begin to hold.")
    return replace(decision, low=earliest)


def _is_date(end: Any) -> bool:
    try:
        float(end)
    except (TypeError, ValueError):
        return True
    return False
