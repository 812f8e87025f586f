"""The `stochastic` section of a study."""

import math
from typing import Any, Self

from pydantic import Field, model_validator

from episweep.core import limits
from episweep.study.base import Positive, Schema, at
from episweep.study.solver import Solver, part_of_a_day

RUN = "run"  # the dimension of independent epidemics
CHAIN_STEP = "_chain_step"  # under this name, a namespace is given the step of a discrete chain

_DISCRETE_STEP = 0.5


class Stochastic(Schema):
    step: Positive | None = None  # without `discrete`, only an upper limit
    runs: int = Field(1000, ge=1, le=limits.RUNS)
    discrete: bool | None = None  # the model is a chain of such steps, and not in continuous time

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {} if value is True else value

    @model_validator(mode="after")
    def _fit_step_into_a_day(self) -> Self:
        if self.discrete:
            with at("step"):
                object.__setattr__(self, "step", part_of_a_day(self.step or _DISCRETE_STEP))
        elif self.step:
            # 0.333 is meant as a third.
            steps = math.ceil(min(0.998 / self.step, limits.STEPS_PER_DAY))
            object.__setattr__(self, "step", 1 / steps)
        return self

    @property
    def scheme(self) -> Solver:
        """A discrete chain reads its rates once, as a step begins, like Euler's method."""
        if self.discrete:
            return Solver(method="euler", step=self.step, discrete=True)
        return Solver(method="rk4", step=self.step or 1)
