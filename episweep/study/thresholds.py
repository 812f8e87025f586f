"""Three ways to say which points are accepted."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from episweep.errors import InputError, brief

ThresholdLike = float | str


@dataclass(frozen=True)
class Threshold:
    """`0.3`: error < 0.3. `1.2x`: error ≤ 1.2 × the best. `1%`: the best 1 % of the points."""

    value: float
    unit: Literal["", "x", "%"] = ""

    @classmethod
    def parse(cls, given: ThresholdLike) -> "Threshold":
        text = str(given).strip().lower().replace("×", "x")
        unit: Literal["", "x", "%"] = "x" if text[-1:] == "x" else "%" if text[-1:] == "%" else ""
        try:
            value = float(text.removesuffix(unit))
        except ValueError:
            value = math.nan
        if not {"": value > 0, "x": 1 <= value < math.inf, "%": 0 < value <= 100}[unit]:
            raise ValueError(
                f"{brief(given)} is not a threshold. Write an error above 0 (0.3), a multiple of "
                "the best error (1.2x) or a share of the points (1%)."
            )
        return cls(value, unit)

    def __str__(self) -> str:
        return repr(self.value).removesuffix(".0") + self.unit


def parse_thresholds(given: ThresholdLike | Iterable[ThresholdLike]) -> list[Threshold]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    try:
        return list(dict.fromkeys(Threshold.parse(item) for item in items))
    except ValueError as error:
        raise InputError(f"epsilon: {error}") from None
