"""Working with what `Kernel.trace` returns."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.validity import least_stratum
from episweep.kernels.step_trial import with_safe_step
from episweep.kernels.symbolic.counts import NEGATIVE
from episweep.study.arrays import Floats
from episweep.study.schema import Study

_BATCH_VALUES = 4_000_000


def batches(study: Study, points: Mapping[str, Floats], days: int) -> Iterator[dict[str, Floats]]:
    """`points` in pieces whose trajectories are a few tens of megabytes."""
    size = max(32, _BATCH_VALUES // ((days + 1) * len(study.model.shapes.flat(study.model.state))))
    for start in range(0, max(map(len, points.values()), default=1), size):
        yield {name: values[start : start + size] for name, values in points.items()}


def over_time(study: Study, path: Namespace, expression: str) -> Floats:
    """An expression on every day of every trajectory, even one that does not vary."""
    return np.broadcast_to(path(expression), path[study.model.state[0]].shape[:2])


def is_sound(study: Study, path: Namespace) -> np.typing.NDArray[np.bool_]:
    """For each trajectory, whether its compartments stay finite and not negative."""
    least = np.stack(list(lowest(study, path).values()))
    return np.asarray((least >= NEGATIVE * path["N"]).all(axis=0))


def lowest(study: Study, path: Namespace) -> dict[str, Floats]:
    """Each compartment's least value on each trajectory; NaN if it diverges."""
    shapes = study.model.shapes
    return {n: least_stratum(path[n], shapes.dims(n)).min(axis=0) for n in study.model.compartments}


def traced(
    kernel: Kernel, points: Mapping[str, Floats], expressions: Iterable[str], days: int
) -> dict[str, Floats]:
    """Each expression by day and point."""
    if days > kernel.study.horizon:  # the step was chosen for the days up to there
        kernel = with_safe_step(kernel, points, days)
    found: dict[str, list[Floats]] = {text: [] for text in expressions}
    for batch in batches(kernel.study, points, days):
        path = kernel.trace(batch, days)
        for text, pieces in found.items():
            pieces.append(np.array(over_time(kernel.study, path, text)))
    return {text: np.hstack(pieces) for text, pieces in found.items()}


def prevalence(study: Study) -> str | None:
    """What peaks: that of the model's first `peak` outcome, or else its compartment I."""
    declared = [o.expression for o in study.model.outcomes.values() if o.kind.startswith("peak")]
    infected = "sum(I)" if study.model.shapes.dims("I") else "I"
    has_it = "I" in (*study.model.compartments, *study.model.staged)
    return next(iter(declared), infected if has_it else None)


def main_curve(study: Study) -> str:
    """What peaks, or else the second compartment, which is usually infected."""
    second = list(study.model.compartments)[:2][-1]
    return prevalence(study) or (f"sum({second})" if study.model.shapes.dims(second) else second)


def outcome_of(kind: str, curve: Floats) -> Floats:
    """As a kernel follows a declared outcome. `curve` is [day, trajectory]."""
    holds = curve != 0
    match kind:
        case "peak":
            return np.asarray(curve.max(axis=0))
        case "peak_day":
            return np.asarray(curve.argmax(axis=0), float)
        case "first_day":
            return np.where(holds.any(axis=0), holds.argmax(axis=0), np.nan)
        case "last_day":
            return np.where(holds.any(axis=0), len(curve) - 1 - holds[::-1].argmax(axis=0), np.nan)
    return np.asarray(curve[-1])
