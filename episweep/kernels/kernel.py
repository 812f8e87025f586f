"""Running the compiled kernels on arrays."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.kernels.evaluate import Namespace, evaluate
from episweep.kernels.losses import definition
from episweep.kernels.moves import is_running_total
from episweep.kernels.programs import INNER_INDEX, LANE_INDEX, Program, write_program
from episweep.kernels.registers import block_width, inner_together
from episweep.kernels.reproduction import WithReproduction
from episweep.kernels.scoring import CEILING, only_grows
from episweep.kernels.stepping import FIRST_SCREEN, UNROLL
from episweep.kernels.structure import inner_axes, operations_per_trajectory
from episweep.kernels.system import CHANGE_TIME, System, changed_name, offset_name
from episweep.kernels.table import make_table
from episweep.kernels.targets import Target, make_targets
from episweep.kernels.variant import Grain, Mode, Variant
from episweep.kernels.workspace import Workspace, length
from episweep.study.inputs import series_key
from episweep.study.lattice import Box, Floats, Lattice, box_shape
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.solver import Solver
from episweep.study.strata import base_of

_PROGRAMS: dict[tuple[object, ...], Program] = {}
_LOCK = threading.Lock()
_NOTHING = np.zeros(1)
_SCREEN_OPERATIONS = 10  # for each term of the loss, over all screens
Changes = tuple[tuple[str, str], ...]  # as `System.with_changes` takes them


@dataclass(frozen=True)
class Block:
    """Results for a box of the lattice."""

    error: NDArray[np.floating[Any]]  # over all axes; in memory, the inner ones come first
    finals: dict[str, Floats]  # state and outcomes at the horizon, over the other axes and strata


@dataclass(frozen=True, eq=False)
class Kernel:
    """One region's model, solver and loss.

    Args:
        observed: The series that the loss reads, as `targets` describes them. `trace` needs none.
    """

    study: Study
    region: Region
    observed: Mapping[str, Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached: a graph's nodes are known by their identity."""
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
    def inner(self) -> tuple[str, ...]:
        return inner_axes(self.system, self.lattice)

    @cached_property
    def targets(self) -> dict[str, Target]:
        window = self.study.window(self.region)
        return make_targets(self.study.loss, self.study.fitted, self.observed or {}, window)

    @cached_property
    def grain(self) -> Grain:
        """Where the switches fall, over the whole lattice."""
        values = {**self.lattice.grid(self.lattice.whole), **self.given}
        per_day = self.study.scheme.steps_per_day
        return self.system.switches.grain(values, per_day, self.study.horizon)

    @cached_property
    def width(self) -> int:
        return block_width(self.system)

    @cached_property
    def _slack(self) -> float:
        """A deviance is a difference, so rounding can take a term a little below 0."""
        counts = (x for n, x in self.targets.items() if definition(self.study.loss, n).of_means)
        return 1e-12 * max((float(np.abs(x.values).max()) for x in counts), default=0)

    def to_last_fitted_day(self, solver: Solver | None = None) -> "Kernel":
        """A kernel that gives the same errors sooner, but does not see a point fail later on."""
        last = max(self.study.window(self.region)[-1], 1)
        changes = {"horizon": last, "solver": solver or self.study.solver}
        return replace(self, study=self.study.model_copy(update=changes))

    def sweep(
        self, box: Box, inner: Sequence[str] | None = None, space: Workspace | None = None
    ) -> Block:
        """The error, in the study's precision, of every point in `box`."""
        lanes, inside = self._split(box, self.inner if inner is None else inner)
        errors, finals = self._score(
            space or Workspace(),
            lanes,
            inside,
            self.lattice.fixed,
            self.study.precision,
            self.grain,
        )
        return self._block(box, list(lanes), list(inside), errors, finals)

    def sweep_below(
        self,
        ceiling: float,
        box: Box,
        inner: Sequence[str] | None = None,
        space: Workspace | None = None,
    ) -> Block | None:
        """As `sweep`, with `ceiling` for every error that is not below it; None if none is.

        A trajectory with no error below it has NaN finals.
        """
        space = space or Workspace()
        lanes, inside = self._split(box, self.inner if inner is None else inner)
        fixed = {
            **self.lattice.fixed,
            CEILING: ceiling + 1e-6 * abs(ceiling) + self._slack,
            FIRST_SCREEN: self._first_screen,
        }
        errors, finals = self._score(space, lanes, inside, fixed, self.study.precision, self.grain)
        n, width = errors.shape[1], self.width
        blocks = np.flatnonzero(self._survivors(space, n))
        stored = (np.minimum(blocks * width, n - width)[:, None] + np.arange(width)).ravel()
        stored = stored[stored >= 0]
        kept = stored[errors[:, stored].min(axis=0) < ceiling]
        if not kept.size:
            return None
        low, ends = np.minimum(errors[:, kept], ceiling), finals[:, kept]
        errors[...], finals[...] = ceiling, np.nan
        errors[:, kept], finals[:, kept] = low, ends
        return self._block(box, list(lanes), list(inside), errors, finals)

    def _survivors(self, space: Workspace, n: int) -> Floats:
        return space.empty("survivors", (-(-n // self.width),))

    @cached_property
    def _first_screen(self) -> int:
        """Blocks are also screened inside the fitted window, if that costs less than stepping."""
        last = self.study.window(self.region)[-1]
        stepping = operations_per_trajectory(self.study, self.system) * last / self.study.horizon
        terms = sum(len(x.days) for x in self.targets.values())
        terms *= math.prod(len(self.lattice.axes[name]) for name in self.inner)
        early = only_grows(self.study) and stepping > _SCREEN_OPERATIONS * terms
        return min(last, max(4, -(-last // 8))) if early else last

    def _block(
        self, box: Box, lanes: list[str], inside: list[str], errors: NDArray[Any], finals: Floats
    ) -> Block:
        lengths, order = dict(zip(self.lattice.axes, box_shape(box), strict=True)), inside + lanes
        error = errors.reshape([lengths[name] for name in order])
        shape = [lengths[name] for name in lanes]
        by_name = self._by_name(finals, self._finals)
        return Block(
            error.transpose([order.index(name) for name in lengths]),
            {name: values.reshape((*shape, *values.shape[1:])) for name, values in by_name.items()},
        )

    def at(self, points: Mapping[str, Floats]) -> Block:
        """The float64 error of listed points: one array of equal length for each parameter."""
        lanes = {name: points[name] for name in self.study.model.parameters}
        errors, finals = self._score(Workspace(), lanes, {}, {}, "float64")
        return Block(errors[0], self._by_name(finals, self._finals))

    def at_horizon(self, points: Mapping[str, Floats]) -> Namespace:
        """The error, the outcomes and every name of the model, at listed points."""
        block = self.at(points)
        return self.end({**points, **block.finals, "error": block.error})

    def end(self, values: Mapping[str, Any]) -> Namespace:
        """The model at the horizon, given its parameters and its state there."""
        known = {**self.given, "t": self.study.horizon, **values}
        return WithReproduction(self.study.model, known, projected=self.study.projected)

    def windows(self, box: Box) -> tuple[Floats, NDArray[np.int64]]:
        """For each day, the least error in `box` when the fit ends on it, and its lattice index.

        Ties go to the first point in axis order. The error is +inf where nothing can be fitted.
        """
        lanes, inside = self._split(box, self.inner)
        names, shape = list(self.lattice.axes), self.lattice.shape
        offsets = {
            name: np.arange(part.start, part.stop, dtype=float) * math.prod(shape[i + 1 :])
            for i, (name, part) in enumerate(zip(names, box, strict=True))
        }
        for group, label in ((lanes, LANE_INDEX), (inside, INNER_INDEX)):
            group[label] = np.asarray(sum(_product({n: offsets[n] for n in group}).values()))
        days = self.study.window(self.region).stop
        least, place = np.full((2, days, self.width), np.inf)
        self._call(
            Workspace(),
            "windows",
            lanes,
            inside,
            self.lattice.fixed,
            least,
            place,
            grain=self.grain,
        )
        error = least.min(axis=1)
        index = np.where(least == error[:, None], place, np.inf).min(axis=1)
        fitted = sum(np.cumsum(x.weights) * x.scale for x in self.targets.values()) > 0
        usable = fitted & np.isfinite(error)
        return np.where(usable, error, np.inf), np.where(usable, index, 0).astype(np.int64)

    def trace(
        self,
        points: Mapping[str, Any],
        days: int,
        changes: Mapping[str, str] | None = None,
        change_time: float = 0.0,
    ) -> Namespace:
        """Any name of the model as an array that broadcasts to (days + 1, points, its strata).

        With `changes`, those parameters and inputs take the value of a formula from `change_time`
        on, which is the end of a day. The formula sees the values as they were.
        """
        model, start, changes = self.study.model, self.study.start, changes or {}
        lanes = {name: np.atleast_1d(points[name]) for name in model.parameters}
        time = np.arange(days + 1.0)[:, None]
        known = {**lanes, **self.study.given(self.region, days), "t": time}
        before, shapes = Namespace(model, known), model.shapes
        new = {
            name: evaluate(shapes.aligned(text, shapes.dims(name), start), before)
            for name, text in changes.items()
        }
        extra = {changed_name(name): x for name, x in new.items() if name in lanes}
        extra |= self._delay_offsets(lanes, changes, int(change_time))
        n, space = length(lanes | extra), Workspace()
        paths = space.empty("results", (days + 1, self._rows(model.state), max(n, self.width)))
        formulas = tuple((name, "" if name in lanes else x) for name, x in changes.items())
        fixed = {CHANGE_TIME: change_time}
        self._call(space, "trace", lanes | extra, {}, fixed, _NOTHING, paths, days, formulas)
        values = self._by_name(paths[..., :n], model.state)
        for name, value in new.items():
            later = (time > change_time).reshape(-1, 1, *[1] * len(shapes.dims(name)))
            values[name] = np.where(later, value, before[name])
        return WithReproduction(model, known | values)

    def _delay_offsets(
        self, points: Mapping[str, Floats], changes: Mapping[str, str], day: int
    ) -> dict[str, Any]:
        """What lets a delayed running total go on from where it stood at the end of `day`.

        In a delay of `rho * C`, a new `rho` would otherwise rescale the cases of the past.
        """
        model, shapes = self.study.model, self.study.model.shapes
        cells = self.system.delays_using(changes)
        offsets: dict[str, Any] = dict.fromkeys(map(offset_name, cells), np.zeros(1))
        totals = [x for x in cells if is_running_total(model, model.delays[base_of(x)].of)]
        if not totals or day < 1:  # a change from the start has no past
            return offsets
        old = self.trace(points, day)
        changed = {
            name: evaluate(shapes.aligned(text, shapes.dims(name), self.study.start), old)
            for name, text in changes.items()
            if name not in self.system.switches.symbols  # a moved switch rescales nothing
        }
        known = {name: old[name] for name in model.names if name not in model.let}
        new = Namespace(model, known | changed)
        for cell in totals:
            total = shapes.at_cell(model.delays[base_of(cell)].of, cell)
            offsets[offset_name(cell)] = (old(total) - new(total))[day]
        return offsets

    @cached_property
    def _finals(self) -> list[str]:
        return [*self.study.model.state, *self.system.outcomes]

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = self.study.model.shapes
        return {name: shapes.shape(name) for name in self._finals}

    def _rows(self, names: Sequence[str]) -> int:
        return sum(math.prod(self._shapes[name]) for name in names)

    def _by_name(self, results: Floats, names: Sequence[str]) -> dict[str, Floats]:
        """From […, row, point] to […, point, strata] for each name."""
        found, row = {}, 0
        for name in names:
            shape = self._shapes[name]
            own = results[..., row : row + math.prod(shape), :].swapaxes(-1, -2)
            found[name], row = own.reshape(*own.shape[:-1], *shape), row + math.prod(shape)
        return found

    def _split(self, box: Box, inner: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        ranges = {n: v[part] for (n, v), part in zip(self.lattice.axes.items(), box, strict=True)}
        lanes = _product({name: x for name, x in ranges.items() if name not in inner})
        return lanes, _product({name: x for name, x in ranges.items() if name in inner})

    def _score(
        self,
        space: Workspace,
        lanes: Mapping[str, Any],
        inner: Mapping[str, Any],
        fixed: Mapping[str, float],
        precision: str,
        grain: Grain | None = None,
    ) -> tuple[NDArray[np.floating[Any]], Floats]:
        n = length(lanes)
        errors = space.empty("errors", (length(inner), max(n, self.width)), precision)
        finals = space.empty("results", (self._rows(self._finals), max(n, self.width)))
        self._call(space, "sweep", lanes, inner, fixed, errors, finals, grain=grain)
        return errors[:, :n], finals[:, :n]

    def _call(
        self,
        space: Workspace,
        mode: Mode,
        lanes: Mapping[str, Any],
        inner: Mapping[str, Any],
        fixed: Mapping[str, float],
        errors: NDArray[Any],
        results: Floats,
        days: int | None = None,
        changed: Changes = (),
        grain: Grain | None = None,
    ) -> None:
        from episweep.kernels.compiler import compile_kernel

        horizon = self.study.horizon if days is None else days
        given = self.given if days is None else self.study.given(self.region, days)
        fixed = {**fixed, "N": given["N"]}
        if grain is None:
            switches = self.system.with_changes(self.study, dict(changed)).switches
            per_day = self.study.scheme.steps_per_day
            grain = switches.grain({**lanes, **fixed, **given}, per_day, horizon)
        variant = Variant(mode, tuple(lanes), tuple(inner), tuple(fixed), grain)
        if mode != "trace":
            together = inner_together(length(inner), self.width, len(self.targets))
            variant = replace(variant, together=together, **self._holes)
        program = self._program(variant, changed)
        window = self.study.window(self.region)
        steps = horizon * self.study.scheme.steps_per_day + 1 + UNROLL
        points = space.stack("points", lanes, self.width)
        arrays = (
            points.ravel(),
            space.stack("inner", inner, 1).T.ravel(),
            np.concatenate([list(fixed.values()), *self._inputs(given)]),
            _NOTHING if mode == "trace" else self.table,
            program.taps,
            space.empty("history", (program.histories * steps * self.width,)),
            space.empty("clock", (program.clocked * steps,)),
            space.empty("path", (program.kept * window.stop * self.width,)),
            space.empty("scratch", (program.scratch * self.width,)),
            self._survivors(space, points.shape[1]),
            errors.ravel(),
            results.ravel(),
        )
        compile_kernel(program.source, errors.dtype.name, self.width)(
            *(array.ctypes.data for array in arrays),
            points.shape[1],
            length(inner),
            window.start,
            window.stop - 1,
            horizon,
        )

    def _inputs(self, given: Mapping[str, Any]) -> list[Floats]:
        """As `Stepper` expects them."""
        tables = [given[series_key(name)] for name in self.study.model.dated]
        rows = [np.hstack([x.reshape(len(x), -1) for x in tables])] if tables else []
        return [x.ravel() for x in (*(given[name] for name in self.system.inputs), *rows)]

    @cached_property
    def table(self) -> Floats:
        """All that the compiled code sees of the data."""
        window = self.study.window(self.region)
        # The kernels do not check their bounds.
        if any(len(t.values) != window.stop for t in self.targets.values()):
            raise ValueError(f"the observed series must hold days 0 to {window.stop - 1}")
        return make_table(self.study.loss, self.targets)

    @cached_property
    def _holes(self) -> dict[str, Any]:
        first = self.study.window(self.region).start
        return {
            "gapped": tuple(name for name, x in self.targets.items() if x.gapped),
            "sparse": tuple(
                name for name, x in self.targets.items() if not x.weights[first:].all()
            ),
        }

    @cached_property
    def _identity(self) -> str:
        keys = {"model", "solver", "loss", "constraints", "start"}
        return repr((self.study.model_dump(include=keys), self.study.fitted, self.study.projected))

    def _program(self, variant: Variant, changed: Changes) -> Program:
        key = (self._identity, variant, changed)
        with _LOCK:
            if key not in _PROGRAMS:
                system = self.system.with_changes(self.study, dict(changed))
                _PROGRAMS[key] = write_program(self.study, system, variant)
            return _PROGRAMS[key]


def _product(axes: Mapping[str, Floats]) -> dict[str, Floats]:
    return dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
