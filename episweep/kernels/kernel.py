"""Running the compiled kernels on arrays."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.kernels import chance
from episweep.kernels.calls import NO_INNER, GradientCall, KernelCall, blocks_in, program_for
from episweep.kernels.chance import FILTERED
from episweep.kernels.codegen.clock import STEPS_PER_DAY
from episweep.kernels.codegen.registers import block_width, inner_together, sweep_width
from episweep.kernels.codegen.streams import KEY
from episweep.kernels.codegen.variant import Mode, Variant
from episweep.kernels.losses.censoring import MOST_COUNTS
from episweep.kernels.losses.table import make_table
from episweep.kernels.losses.targets import Target, make_targets
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.reproduction import WithReproduction
from episweep.kernels.symbolic.structure import inner_axes
from episweep.kernels.symbolic.switches import Alignment, Switches
from episweep.kernels.symbolic.system import ChangedFormulas, System, change_time
from episweep.kernels.workspace import Workspace, of_this_thread, stacked
from episweep.study.model.strata import base_of
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.solver import Solver
from episweep.study.space.lattice import Box, Lattice, box_shape

_NOTHING = np.zeros(1)


@dataclass(frozen=True)
class Block:
    """Results for a box of the lattice."""

    error: NDArray[np.floating[Any]]  # over all axes; in memory, the inner ones come first
    finals: dict[str, Floats]  # state and outcomes at the horizon, over the other axes and strata


class Changes(NamedTuple):
    """A scenario, as a kernel takes it."""

    formulas: ChangedFormulas
    times: Sequence[float]
    lanes: Mapping[str, Any]  # the new values of single parameters

    @property
    def fixed(self) -> dict[str, float]:
        return {change_time(step): time for step, time in enumerate(self.times)}


NO_CHANGES = Changes((), (), {})


@dataclass(frozen=True, eq=False)
class Kernel:
    """One region's model, solver and loss.

    Parameters are of three kinds in a call. *Lane* parameters differ between trajectories. *Inner*
    ones only enter `observe`, so one trajectory serves all their values. The rest are *fixed*.

    Args:
        observed: The series that the loss reads, as `targets` describes them. `trace` needs none.
    """

    study: Study
    region: Region
    observed: Mapping[str, Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, since a graph's nodes are known by their identity."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def system(self) -> System:
        return System.of(self.study)

    @cached_property
    def lattice(self) -> Lattice:
        return self.study.lattice(self.region)

    @cached_property
    def given(self) -> dict[str, Any]:
        return self.study.given(self.region)

    @cached_property
    def rows(self) -> list[str]:
        """The names of the parameters' values, in the order in which compiled code takes them."""
        cells = self.study.cells
        walks = self.system.walks
        names = [*(name for name in cells if name not in walks), *walks]
        return [cell for name in names for cell in cells[name]]

    @cached_property
    def fixed(self) -> dict[str, float]:
        """A parameter with strata is always passed in lanes."""
        fixed = self.lattice.fixed
        return {name: fixed[name] for name in self.study.model.parameters if name in fixed}

    @cached_property
    def inner(self) -> tuple[str, ...]:
        return inner_axes(self.system, self.lattice)

    @cached_property
    def targets(self) -> dict[str, Target]:
        if self.study.without_data:
            return {}
        window = self.study.window(self.region)
        return make_targets(self.study.loss, self.study.fitted, self.observed or {}, window)

    @cached_property
    def alignment(self) -> Alignment:
        """Where the switches fall, over the whole lattice."""
        lattice = self.lattice
        switches = self.system.switches
        if not switches.symbols.isdisjoint([*lattice.drawn, *lattice.hierarchies]):
            return "instant"
        axes = lattice.crossed(dict.fromkeys(lattice.axes, slice(None)))
        return self._align(switches, {**axes, **lattice.fixed, **self.given}, self.study.horizon)

    @cached_property
    def width(self) -> int:
        return block_width(self.system)

    @cached_property
    def box_width(self) -> int:
        """The width of the blocks in which a box of the lattice is swept."""
        lengths = (length for name, length in self.lattice.dims.items() if name not in self.inner)
        return sweep_width(self.study, self.system, math.prod(lengths))

    @cached_property
    def table(self) -> Floats:
        """All that the compiled code sees of the data."""
        window = self.study.window(self.region)
        # The kernels do not check their bounds.
        if any(len(t.values) != window.stop for t in self.targets.values()):
            raise ValueError(f"the observed series must hold days 0 to {window.stop - 1}")
        return make_table(self.study, self.targets)

    def to_last_fitted_day(self, solver: Solver | None = None) -> "Kernel":
        """Return a kernel that gives the same errors sooner, but does not see a point fail later
        on."""
        last = max(self.study.window(self.region)[-1], 1)
        changes = {"horizon": last, "solver": solver or self.study.solver}
        return replace(self, study=self.study.model_copy(update=changes))

    def sweep(
        self, box: Box, inner: Sequence[str] | None = None, space: Workspace | None = None
    ) -> Block:
        """Return the error, in the study's precision, of every point in `box`."""
        inner = self.inner if inner is None else inner
        errors, finals = self.score_box(box, inner, space or Workspace(), {})
        return self.as_block(box, inner, errors, finals)

    def score_box(
        self, box: Box, inner: Sequence[str], space: Workspace, settings: Mapping[str, float]
    ) -> tuple[NDArray[np.floating[Any]], Floats]:
        """Return the errors as [inner value, trajectory], and the finals as [row, trajectory].

        `settings` are further fixed values for the compiled code.
        """
        if self.study.particles:
            return self._filter_box(box, space)
        lanes, inside = self.split(box, inner)
        fixed = {**self.fixed, **settings}
        points, count = space.stack("points", lanes, self.box_width)
        values, inner_count = space.stack("inner", inside, 1)
        errors = space.empty("errors", (inner_count, points.shape[1]), self.study.precision)
        finals = space.empty("results", (self.final_rows, points.shape[1]))
        variant = self.variant("sweep", lanes, inside, fixed, self.alignment, inner_count)
        call = self.prepared(variant, self.study.precision, width=self.box_width)
        call(space, points, values, fixed, errors, finals)
        return errors[:, :count], finals[:, :count]

    def _filter_box(self, box: Box, space: Workspace) -> tuple[NDArray[np.floating[Any]], Floats]:
        grid = self.lattice.grid(box)
        shape = box_shape(box)
        points = {name: np.broadcast_to(x, shape).ravel() for name, x in grid.items()}
        errors, finals = self._score(points)
        space.empty("survivors", (blocks_in(len(errors), self.width),)).fill(1)
        return errors[None].astype(self.study.precision), finals

    def as_block(
        self, box: Box, inner: Sequence[str], errors: NDArray[Any], finals: Floats
    ) -> Block:
        """Return what `score_box` gives, over the box's axes."""
        lengths = dict(zip(self.lattice.dims, box_shape(box), strict=True))
        lanes = [name for name in lengths if name not in inner]
        in_memory = [name for name in lengths if name in inner] + lanes
        error = errors.reshape([lengths[name] for name in in_memory])
        error = error.transpose([in_memory.index(name) for name in lengths])

        shape = [lengths[name] for name in lanes]
        by_name = self.finals_by_name(finals)
        return Block(error, {n: x.reshape((*shape, *x.shape[1:])) for n, x in by_name.items()})

    def at(self, points: Mapping[str, Floats], changes: Changes = NO_CHANGES) -> Block:
        """Return the float64 error of listed points: one array of equal length for each of
        `rows`."""
        errors, finals = self._score(points, changes)
        return Block(errors, self.finals_by_name(finals))

    def _score(
        self, points: Mapping[str, Floats], changes: Changes = NO_CHANGES
    ) -> tuple[Floats, Floats]:
        points = self.with_chance(points)
        lanes = {**changes.lanes, **self._listed(points)}
        lineage = chance.lineage_by_day(points)
        fixed = changes.fixed | self._step_as_data
        switches = self.system.with_changes(self.study, changes.formulas).switches
        alignment = self._align(switches, {**lanes, **fixed, **self.given}, self.study.horizon)
        variant = replace(self.variant("sweep", lanes, {}, fixed, alignment), replays=bool(lineage))
        call = self.prepared(variant, "float64", changes=changes.formulas)
        rows, count = stacked(lanes | lineage, self.width)
        errors = np.empty(rows.shape[1])
        finals = np.empty((self.final_rows, rows.shape[1]))
        call(of_this_thread(), rows, NO_INNER, fixed, errors, finals)
        if lineage:  # the replay's own error is that of one epidemic, and tells only if it is valid
            return np.where(errors[:count] < np.inf, points[FILTERED], np.inf), finals[:, :count]
        return errors[:count], finals[:, :count]

    @cached_property
    def _step_as_data(self) -> dict[str, float]:
        """With the number of steps as data, one kernel serves every trial and check of the step.

        A delay's weights depend on the step. A replay must round as the sweep did.
        """
        solver = self.study.scheme
        if solver.discrete or self.system.delayed or self.system.stochastic:
            return {}
        return {STEPS_PER_DAY: solver.steps_per_day}

    def _listed(self, points: Mapping[str, Any]) -> dict[str, Any]:
        names = (KEY, *self.rows) if self.system.stochastic else self.rows
        return {name: points[name] for name in names}

    def _alignment_at(self, lanes: Mapping[str, Any]) -> Alignment:
        return self._align(self.system.switches, {**lanes, **self.given}, self.study.horizon)

    def with_chance(self, points: Mapping[str, Any]) -> dict[str, Any]:
        """Return the points with the columns that `chance` describes.

        A kernel without data filters nothing.
        """
        if not self.study.stochastic or KEY in points:
            return dict(points)
        points = {**points, KEY: self._key(points)}
        return points | self._filter(points) if self.study.particles and self.observed else points

    def _key(self, points: Mapping[str, Any]) -> Floats:
        return chance.key_of(self.study.sampling[1], self.region.code, self.keyed_cells, points)

    @cached_property
    def keyed_cells(self) -> list[str]:
        return chance.keyed_cells(self.study, self.region, self.system)

    def _filter(self, points: Mapping[str, Any]) -> dict[str, Floats]:
        """Return the error of each point, and the lineage of one particle that is drawn at the
        end."""
        chance.check_filter(self.study, self.region)
        lanes = self._listed(points)
        days = self.study.window(self.region).stop
        variant = self.variant("filter", lanes, {}, {}, self._alignment_at(lanes))
        rows, count = stacked(lanes, 1)
        errors = np.empty((count, self.width))
        places = np.zeros((days, count))
        particles = np.empty((0, self.study.particles))
        call = self.prepared(variant, "float64")
        call(of_this_thread(), rows.repeat(self.width, axis=1), particles, {}, errors, places)
        reports = {days - 1, *(day for x in self.targets.values() for day in x.days.tolist())}
        return {FILTERED: errors[:, 0], **chance.lineage_columns(places, sorted(reports))}

    def gradient(self, points: Mapping[str, Floats], names: Sequence[str]) -> tuple[Floats, Floats]:
        """Return the error of listed points, and its gradient as [point, name]; NaN where it is
        invalid.

        A switch or an event that falls exactly on a step's boundary has the slope 0 by its time.
        """
        lanes = {name: points[name] for name in self.rows}
        count = max(np.size(column) for column in lanes.values())
        rows, _ = stacked(lanes, blocks_in(count, self.width) * self.width)
        errors = np.empty(rows.shape[1])
        slopes = np.zeros(rows.shape)
        self.gradient_call(lanes, names, of_this_thread(), rows, errors, slopes)()
        errors = errors[:count]
        slopes = slopes[list(map(self.rows.index, names)), :count].T
        return errors, np.where(errors[:, None] < np.inf, slopes, np.nan)

    def gradient_call(
        self,
        points: Mapping[str, Any],
        names: Collection[str],
        space: Workspace,
        rows: Floats,
        errors: Floats,
        slopes: Floats,
    ) -> GradientCall:
        """Prepare a call for the gradient by `names`.

        All else must keep the values that it has in `points`.
        """
        varied = tuple(dict.fromkeys(base_of(name) for name in self.rows if name in names))
        alignment: Alignment = "instant"
        if self.system.switches.symbols.isdisjoint(varied):
            values = {**points, **self.given}
            alignment = self._align(self.system.switches, values, self.study.horizon)
        variant = replace(self.variant("sweep", self.rows, {}, {}, alignment), gradient=varied)
        call = self.prepared(variant, "float64")
        return GradientCall(call, space, rows, errors, slopes, self.final_rows)

    def at_horizon(self, points: Mapping[str, Floats]) -> Namespace:
        """Return the error, the outcomes and every name of the model, at listed points."""
        block = self.at(points)
        return self.end({**points, **block.finals, "error": block.error})

    def end(self, values: Mapping[str, Any]) -> Namespace:
        """Return the model at the horizon, given its parameters and its state there."""
        known = {**self.given, "t": self.study.horizon, **values}
        return WithReproduction(self.study.model, known, projected=self.study.projected)

    def trace(self, points: Mapping[str, Any], days: int) -> Namespace:
        """Return any name of the model as an array that broadcasts to (days + 1, points, its
        strata)."""
        known = self.over_time(points, days)
        return WithReproduction(self.study.model, known | self.paths(known, days))

    def over_time(self, points: Mapping[str, Any], days: int) -> dict[str, Any]:
        """Return all that is known of each day before the model is run."""
        points = self.with_chance(points)
        lanes = {n: np.atleast_1d(points[n]) for n in (*self.rows, *chance.of_chance(points))}
        return {**lanes, **self.study.given(self.region, days), "t": np.arange(days + 1.0)[:, None]}

    def paths(
        self, known: Mapping[str, Any], days: int, changes: Changes = NO_CHANGES
    ) -> dict[str, Floats]:
        """Return the state on each day."""
        lanes = dict(changes.lanes)
        for name, values in self._listed(known).items():
            if base_of(name) not in self.system.walks:
                lanes[name] = values
        for name in self.system.walks:  # up to `days`, which need not be the horizon
            walk = self.study.walks[name]
            until = replace(walk, horizon=days)
            for cell, day in zip(until.cells, until.first_days, strict=True):
                lanes[cell] = walk.on(day, known)
        fixed = changes.fixed | self._step_as_data
        state = self.study.model.state
        switches = self.system.with_changes(self.study, changes.formulas).switches
        alignment = self._align(switches, {**known, **lanes, **fixed}, days)
        variant = self.variant("trace", lanes, {}, fixed, alignment)
        lineage = chance.lineage_by_day(known)
        call = self.prepared(
            replace(variant, replays=bool(lineage)), "float64", days, changes.formulas
        )
        rows, count = stacked(lanes | lineage, self.width)
        paths = np.empty((days + 1, self._row_count(state), rows.shape[1]))
        call(Workspace(), rows, NO_INNER, fixed, _NOTHING, paths)
        return self._by_name(paths[..., :count], state)

    @cached_property
    def _finals(self) -> list[str]:
        return [*self.study.model.state, *self.system.outcomes]

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = self.study.model.shapes
        return {name: shapes.shape(name) for name in self._finals}

    def _row_count(self, names: Sequence[str]) -> int:
        return sum(math.prod(self._shapes[name]) for name in names)

    @cached_property
    def final_rows(self) -> int:
        return self._row_count(self._finals)

    def finals_by_name(self, finals: Floats) -> dict[str, Floats]:
        """Split finals from [row, point] into [point, strata] for each name."""
        return self._by_name(finals, self._finals)

    def _by_name(self, results: Floats, names: Sequence[str]) -> dict[str, Floats]:
        """Split results from […, row, point] into […, point, strata] for each name."""
        by_name = {}
        row = 0
        for name in names:
            shape = self._shapes[name]
            if shape:
                cells = results[..., row : row + math.prod(shape), :].swapaxes(-1, -2)
                by_name[name] = cells.reshape(*cells.shape[:-1], *shape)
            else:
                by_name[name] = results[..., row, :]
            row += math.prod(shape)
        return by_name

    def split(self, box: Box, inner: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the values of the lane parameters in `box`, and those of the inner ones."""
        lanes, inside = self.crossed(box, inner)
        if self.system.stochastic:
            lanes[KEY] = self._key(lanes)
        return {name: lanes[name] for name in self.lane_rows(inner)}, inside

    def crossed(self, box: Box, inner: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return all the values in `box` that a trajectory needs, and then the inner ones."""
        parts = dict(zip(self.lattice.dims, box, strict=True))
        outer = self.lattice.crossed({name: x for name, x in parts.items() if name not in inner})
        inside = self.lattice.crossed({name: x for name, x in parts.items() if name in inner})
        return {**outer, **self.lattice.fixed}, inside

    def lane_rows(self, inner: Sequence[str]) -> list[str]:
        """Return the names of the rows of `points`, in a sweep of a box."""
        elsewhere = {*self.fixed, *inner}
        rows = [name for name in self.rows if name not in elsewhere]
        return [KEY, *rows] if self.system.stochastic else rows

    def _align(self, switches: Switches, values: Mapping[str, Any], days: int) -> Alignment:
        named = Namespace(self.study.model, values)  # which joins a parameter's strata
        alignment = switches.alignment(named, self.study.scheme.steps_per_day, days)
        # A filter goes from report to report, and not from switch to switch.
        return "step" if alignment == "day" and self.system.stochastic else alignment

    def variant(
        self,
        mode: Mode,
        lanes: Iterable[str],
        inner: Mapping[str, Any],
        fixed: Mapping[str, float],
        alignment: Alignment,
        inner_count: int = 1,
    ) -> Variant:
        parameters = self.study.model.parameters
        bases = [base_of(name) if base_of(name) in parameters else name for name in lanes]
        names = tuple(dict.fromkeys(bases)), tuple(inner), (*fixed, "N")
        if mode == "trace":
            return Variant(mode, *names, alignment)
        together = inner_together(inner_count, self.box_width, max(len(self.targets), 1))
        return Variant(
            mode, *names, alignment, self._gapped, self._sparse, together, self._censored
        )

    def _observables_with(self, test: Callable[[Target], bool]) -> tuple[str, ...]:
        """Return those of which any series passes the test."""
        series = (name for name, target in self.targets.items() if test(target))
        return tuple(dict.fromkeys(map(base_of, series)))

    @cached_property
    def _gapped(self) -> tuple[str, ...]:
        return self._observables_with(lambda target: target.gapped)

    @cached_property
    def _censored(self) -> tuple[tuple[str, int], ...]:
        """Widths are rounded up, so that regions share a kernel."""
        widest = dict[str, int]()
        for name, target in self.targets.items():
            if target.widest_range:
                width = next((x for x in (4, 10) if target.widest_range <= x), MOST_COUNTS)
                widest[base_of(name)] = max(width, widest.get(base_of(name), 0))
        return tuple(widest.items())

    @cached_property
    def _sparse(self) -> tuple[str, ...]:
        first = self.study.window(self.region).start
        return self._observables_with(lambda target: not target.weights[first:].all())

    @cached_property
    def _calls(self) -> dict[tuple[object, ...], KernelCall]:
        return {}

    def prepared(
        self,
        variant: Variant,
        precision: str,
        days: int | None = None,
        changes: ChangedFormulas = (),
        width: int | None = None,
    ) -> KernelCall:
        width = width or self.width
        key = (variant, precision, days, changes, width)
        if key not in self._calls:
            program = program_for(self.study, self.system, variant, changes)
            table = self.table if variant.mode != "trace" and self.targets else _NOTHING
            horizon = self.study.horizon if days is None else days
            self._calls[key] = KernelCall(
                self.study, self.region, self.system, program, table, horizon, precision, width
            )
        return self._calls[key]
