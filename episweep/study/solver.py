"""The choice of integration scheme."""

from typing import Any, Literal

from pydantic import field_validator

from episweep.core import limits
from episweep.study.base import Positive, Schema

_TRIAL_STEPS = 2  # a day, until a step has been chosen


def part_of_a_day(step: float) -> float:
    steps = max(1, round(min(1 / step, limits.STEPS_PER_DAY)))
    if abs(steps * step - 1) > 1e-3:
        raise ValueError(
            f"a step of {step:g} does not divide a day into 1 to {limits.STEPS_PER_DAY:,} "
            f"equal parts. The nearest that does is {1 / steps:.6g}."
        )
    return 1 / steps


class Solver(Schema):
    method: Literal["euler", "rk4"] = "rk4"
    step: Positive | None = None
    discrete: bool | None = None  # the scheme is itself the model, so no finer one is more right
    chosen: bool | None = None  # a run sets it, if `step` is its own choice

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value

    @field_validator("step")
    @classmethod
    def _divides_a_day(cls, step: float | None) -> float | None:
        return step and part_of_a_day(step)

    @property
    def is_automatic(self) -> bool:
        """Tell whether the step is episweep's to choose."""
        return not self.discrete and (self.step is None or bool(self.chosen))

    @property
    def steps_per_day(self) -> int:
        if self.step is None:
            return 1 if self.discrete else _TRIAL_STEPS
        return round(1 / self.step)

    @property
    def step_length(self) -> float:
        """The step that is taken, in days."""
        return 1 / self.steps_per_day

    def choosing(self, steps_per_day: int) -> "Solver":
        return Solver(method=self.method, step=1 / steps_per_day, chosen=True)


DEFAULT_SOLVER = Solver.model_construct()  # a schema is built on first use
DAILY_SOLVER = Solver.model_construct(method="euler", step=1.0, discrete=True)
