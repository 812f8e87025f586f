"""The `stochastic` section of a study."""

from typing import Any

from pydantic import Field, field_validator

from episweep.study import limits
from episweep.study.base import Positive, Schema
from episweep.study.solver import Solver, part_of_a_day

RUN = "run"  # the dimension of independent epidemics


class Stochastic(Schema):
    step: Positive = 0.5
    runs: int = Field(1000, ge=1, le=limits.RUNS)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {} if value is True else value

    @field_validator("step")
    @classmethod
    def _divides_a_day(cls, step: float) -> float:
        return part_of_a_day(step)

    @property
    def scheme(self) -> Solver:
        """Like Euler's, a step reads its rates once, as it begins. The chain is the model."""
        return Solver(method="euler", step=self.step, discrete=True)
