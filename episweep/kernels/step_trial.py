"""Finding the longest step that is safe at some points, by trying each against half of it.

A step is safe if no compartment could empty within it, if no point is lost to it, and if halving
it hardly moves any curve. The last is Richardson's estimate of the error.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats, Mask
from episweep.core.errors import InputError
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric import validity
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.hazards import exit_hazards
from episweep.kernels.symbolic.counts import NEGATIVE
from episweep.kernels.symbolic.structure import operations_per_trajectory, varies_within_days
from episweep.study.model.keys import Transition
from episweep.study.schema import Study

T = TypeVar("T")
TrialPoints: TypeAlias = Mapping[str, Any]
Trace: TypeAlias = Callable[[Kernel, TrialPoints, int], Namespace]
Numbers: TypeAlias = NDArray[np.intp]  # of points

STEPS_TO_TRY = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
TOLERANCE = 5e-4  # of a curve's peak. The error is at most twice the change that halving makes.

_MOST_EMPTYING = 0.95  # a hazard times the step. Up to 1, RK4 keeps a linear model positive.
_FADED = 0.01  # of its peak, below which a last value need not be right in proportion
_NEXT_TO_NOBODY = 1e-7  # of the population
_ASTRONOMICAL = 1e11  # people; a trajectory is not judged once it has passed so many
_MOST_SHIFT = 0.07  # of an estimate, in standard errors
_BEST_FITTING = 8  # points, at which that shift is measured
_MOST_FOR_THE_FIT = 4  # times the steps, since a rough fit may overstate that shift
_MOST_OPERATIONS = 10**10  # of one trajectory, which is about a second
_ALWAYS_AFFORDABLE = 32  # steps a day
_FOR_PULSES = 199  # steps a day, which share no time with any others
_FEW_POINTS = 16
_MOST_POINTS = 256
_MOST_VALUES = 2_000_000  # of a trial's trajectories


def with_steps(kernel: Kernel, steps_per_day: int) -> Kernel:
    return replace(kernel, study=with_steps_of(kernel.study, steps_per_day))


def with_steps_of(study: Study, steps_per_day: int) -> Study:
    if study.stochastic:
        stochastic = study.stochastic.model_copy(update={"step": 1 / steps_per_day})
        return study.model_copy(update={"stochastic": stochastic})
    return study.model_copy(update={"solver": study.scheme.choosing(steps_per_day)})


def with_safe_step(
    kernel: Kernel, points: TrialPoints, days: int | None = None, **options: Any
) -> Kernel:
    """Return the kernel itself, unless its step is automatic and too long for these points."""
    scheme = kernel.study.scheme
    if not scheme.is_automatic:
        return kernel
    steps = Trial(kernel, points, days, **options).safe_steps(scheme.steps_per_day)
    return kernel if steps == scheme.steps_per_day else with_steps(kernel, steps)


def at_a_safe_step(
    kernel: Kernel, search: Callable[[Kernel], T], points_of: Callable[[T], TrialPoints]
) -> T:
    """Search again with a shorter step, for as long as what is found needs one."""
    while True:
        result = search(kernel)
        safe = with_safe_step(kernel, points_of(result))
        if safe is kernel:
            return result
        kernel = safe


def affordable_points(study: Study, days: int) -> int:
    values = (days + 1) * len(study.model.shapes.flat(study.model.state))
    return int(np.clip(_MOST_VALUES // values, 8, _MOST_POINTS))


class _Verdict(NamedTuple):
    """How one step has fared. Each array has a value for each point."""

    is_lost: Mask  # it is invalid, though not with the shorter step
    is_invalid: Mask  # with both
    error: Floats  # relative
    hazard: Floats  # the highest, a day
    fastest: list[Transition]  # the ways out that have the highest of all


@dataclass(frozen=True)
class Trial:
    """A trial of steps at some points. As many from the first on are tried as is affordable."""

    kernel: Kernel
    points: TrialPoints
    days: int | None = None
    trace: Trace = Kernel.trace
    tolerance: float = TOLERANCE
    skips_excluded: bool = False  # the points that fail a constraint
    spared: float = 0  # the share of the points for which the step may be too long

    def safe_steps(self, fewest: int) -> int:
        """Return the fewest steps a day that are safe, from `fewest` on."""
        ladder = self._ladder(fewest)
        doubtful = self._allowed
        may_fail = int(self.spared * len(doubtful))
        if not len(doubtful):
            return fewest
        for steps in ladder:
            verdict = self._judge(steps, 2 * steps, doubtful)
            too_fast = verdict.hazard > _MOST_EMPTYING * steps
            failing = doubtful[verdict.is_lost | too_fast | (verdict.error > self.tolerance)]
            invalid = doubtful[verdict.is_invalid]
            if len(failing) <= may_fail:
                failing = np.union1d(failing, self._belied_by_far_more(steps, ladder[-1], invalid))
            if len(failing) <= may_fail:
                return self._for_the_fit([more for more in ladder if more >= steps])
            if np.sum(verdict.hazard > _MOST_EMPTYING * ladder[-1]) > may_fail:
                break
            doubtful = np.union1d(failing, invalid)
        raise self._refusal(self._judge(ladder[-1], 2 * ladder[-1], doubtful), ladder[-1])

    def _ladder(self, fewest: int) -> list[int]:
        """List the affordable steps a day. With a delay, the cost goes as their square."""
        ladder = [fewest]
        for steps in (steps for steps in STEPS_TO_TRY if steps > fewest):
            study = with_steps_of(self.kernel.study, steps)
            cost = operations_per_trajectory(study, self.kernel.system)
            if cost > _MOST_OPERATIONS and steps > _ALWAYS_AFFORDABLE:
                break
            ladder.append(steps)
        return ladder

    @cached_property
    def _last_day(self) -> int:
        return self.kernel.study.horizon if self.days is None else self.days

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        count = affordable_points(self.kernel.study, self._last_day)
        columns = np.broadcast_arrays(*map(np.atleast_1d, self.points.values()))
        return {name: column[:count] for name, column in zip(self.points, columns, strict=True)}

    @cached_property
    def _allowed(self) -> Numbers:
        """The numbers of the points that count."""
        count = len(next(iter(self._columns.values())))
        if not self.skips_excluded:
            return np.arange(count)
        study = self.kernel.study
        values = Namespace(study.model, {**self._columns, **self.kernel.given})
        return np.flatnonzero(validity.meets_constraints(study, values, count))

    def _path(self, steps: int, chosen: Numbers) -> Namespace:
        points = {name: column[chosen] for name, column in self._columns.items()}
        return self.trace(with_steps(self.kernel, steps), points, self._last_day)

    @np.errstate(all="ignore")
    def _judge(self, steps: int, more_steps: int, chosen: Numbers) -> _Verdict:
        coarse = self._path(steps, chosen)
        fine = self._path(more_steps, chosen)
        coarse_is_valid = _valid_so_far(coarse)[-1]
        fine_valid_so_far = _valid_so_far(fine)
        fine_is_valid = fine_valid_so_far[-1]
        judged_days = fine_valid_so_far & _earthly_so_far(fine)

        hazard = np.zeros(len(chosen))
        fastest: list[Transition] = []
        for exits, by_day in exit_hazards(fine):
            highest = np.where(judged_days & np.isfinite(by_day), by_day, 0).max(axis=0)
            if highest.max() > hazard.max():
                fastest = exits
            hazard = np.maximum(hazard, highest)

        error = self._error(coarse, fine, judged_days & fine_is_valid)
        is_lost = fine_is_valid & ~coarse_is_valid
        return _Verdict(is_lost, ~fine_is_valid, error, hazard, fastest)

    def _error(self, coarse: Namespace, fine: Namespace, judged_days: Mask) -> Floats:
        study = self.kernel.study
        model = study.model
        floor = _NEXT_TO_NOBODY * fine["N"]
        last_fitted = study.window(self.kernel.region).stop - 1
        ends = {self._last_day, last_fitted if 0 < last_fitted < self._last_day else self._last_day}
        error = np.zeros(judged_days.shape[1])
        for name in dict.fromkeys([*model.state, *model.observe]):
            # An observable may be a share. Only one that is nothing but rounding has no size.
            least = floor if name in model.state else min(floor, _NEXT_TO_NOBODY)
            values = _by_cell(fine, name)
            counts = judged_days[..., None] & np.isfinite(values)
            size = np.where(counts, np.abs(values), 0)
            change = np.where(counts, np.abs(_by_cell(coarse, name) - values), 0)
            change = np.maximum(change - 1e-13 * fine["N"], 0)
            for end in ends:
                peak = np.maximum(size[: end + 1].max(axis=0), least)
                overall = change[: end + 1].max(axis=0) / peak
                at_end = change[end] / np.maximum(size[end], _FADED * peak)
                error = np.maximum(error, np.maximum(overall, at_end).max(axis=1))
        return np.nan_to_num(error, nan=np.inf)

    def _belied_by_far_more(self, steps: int, most_steps: int, invalid: Numbers) -> Numbers:
        """Find points at which a step and its half agree only because both are far too long.

        Both may miss a short pulse, or be spoilt by a rate that soars between two days' ends.
        """
        belied = np.empty(0, np.intp)
        if len(invalid):
            some = invalid[:_FEW_POINTS]
            belied = some[_valid_so_far(self._path(2 * most_steps, some))[-1]]
        if self._may_pulse and 2 * steps < _FOR_PULSES <= 2 * most_steps:
            some = self._allowed[:_FEW_POINTS]
            verdict = self._judge(steps, _FOR_PULSES, some)
            belied = np.union1d(belied, some[verdict.error > 2 * self.tolerance])
        return belied

    @cached_property
    def _may_pulse(self) -> bool:
        return varies_within_days(self.kernel.system)

    @np.errstate(all="ignore")
    def _for_the_fit(self, ladder: list[int]) -> int:
        """Precise data can tell apart curves that agree within the tolerance."""
        kernel = self.kernel
        is_fitted = kernel.observed and kernel.study.loss.is_likelihood
        if not is_fitted or self._last_day < kernel.study.window(kernel.region).stop - 1:
            return ladder[0]
        errors = self._terms(self._curves(ladder[0], self._allowed)).sum(axis=0)
        best = np.argsort(errors, kind="stable")[:_BEST_FITTING]
        best = self._allowed[best[np.isfinite(errors[best])]]
        ladder = [steps for steps in ladder if steps <= _MOST_FOR_THE_FIT * ladder[0]]
        for steps in ladder:
            if not len(best) or not self._shift(steps, best) > _MOST_SHIFT:
                return steps
        return ladder[-1]

    def _shift(self, steps: int, chosen: Numbers) -> float:
        """Bound how far the solver's error moves any estimate, in standard errors.

        That is the error's length in the metric of the observed information, which is a second
        difference of the log-likelihood.
        """
        coarse = self._curves(steps, chosen)
        fine = self._curves(2 * steps, chosen)
        opposite = {text: 2 * fine[text] - coarse[text] for text in fine}
        curvature = self._terms(coarse) + self._terms(opposite) - 2 * self._terms(fine)
        return float(np.median(np.sqrt(np.nansum(np.abs(curvature), axis=0))))

    def _curves(self, steps: int, chosen: Numbers) -> dict[str, Floats]:
        path = self._path(steps, chosen)
        shape = (self._last_day + 1, len(chosen))
        days = self.kernel.study.window(self.kernel.region).stop
        needed = validity.needed(self.kernel.study)
        return {text: np.broadcast_to(path(text), shape)[:days] for text in needed}

    def _terms(self, curves: Mapping[str, Floats]) -> Floats:
        """Return the loss's terms as [report, point]."""
        terms = validity.weighted_terms(self.kernel.study, self.kernel.targets, curves)
        return np.concatenate(list(terms.values()))

    def _refusal(self, verdict: _Verdict, most_steps: int) -> InputError:
        where = f"In {self.kernel.region.code}"
        limit = f"{most_steps:,} steps a day"
        if verdict.hazard.max() > _MOST_EMPTYING * most_steps:
            ways = " and ".join(flow.description for flow in verdict.fastest[:3])
            return InputError(
                f"{where}, the rate {ways} reaches {verdict.hazard.max():,.0f} a day for each "
                f"person, and even {limit} cannot follow that. Keep its parameters away from such "
                "values, or merge that compartment with the next."
            )
        remedy = "Use `solver: rk4`, or add `discrete: true` if Euler's steps are your model"
        if self.kernel.study.scheme.method == "rk4":
            remedy = "If a rate jumps with the state, smooth it. If the model is chaotic, shorten "
            remedy += "`horizon`. Or state a step, as in `solver: {step: 0.01}`"
        return InputError(f"{where}, the results still depend on the step at {limit}. {remedy}.")


def _by_cell(path: Namespace, name: str) -> Floats:
    """Return a name's values as [day, point, stratum]."""
    model = path.model
    leading = path[model.state[0]].shape[:2]
    values = np.broadcast_to(path[name], (*leading, *model.shapes.shape(name)))
    return values.reshape(*leading, -1)


def _valid_so_far(path: Namespace) -> Mask:
    people = np.concatenate([_by_cell(path, name) for name in path.model.compartments], axis=2)
    is_count = (people >= NEGATIVE * path["N"]) & (people < np.inf)
    return np.logical_and.accumulate(is_count.all(axis=2))


def _earthly_so_far(path: Namespace) -> Mask:
    """A counter, or a count of germs, may be of any size. So only growth from the start counts."""
    model = path.model
    drained = {source.name for source, _, _ in map(model.ends, model.transitions) if source}
    people = np.concatenate([_by_cell(path, name) for name in drained or model.state], axis=2)
    largest = people.max(axis=2)
    limit = np.maximum(_ASTRONOMICAL, 1000 * np.maximum(largest[:2].max(axis=0), path["N"]))
    return np.logical_and.accumulate(~(largest > limit))
