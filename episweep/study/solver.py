"""The choice of integration scheme."""

from typing import Any, Literal

from pydantic import field_validator

from episweep.study import limits
from episweep.study.base import Positive, Schema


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
    step: Positive = 1.0
    discrete: bool | None = None  # the scheme is itself the model, so no finer one is more right

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value

    @field_validator("step")
    @classmethod
    def _divides_a_day(cls, step: float) -> float:
        return part_of_a_day(step)

    @property
    def steps_per_day(self) -> int:
        return round(1 / self.step)


DEFAULT_SOLVER = Solver.model_construct(method="rk4", step=0.5)  # a schema is built on first use
