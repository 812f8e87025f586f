"""A call of a compiled kernel, prepared once: its machine code, its data and its sizes."""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.errors import InputError
from episweep.kernels.codegen.programs import Program, write_program
from episweep.kernels.codegen.stepping import UNROLL
from episweep.kernels.codegen.variant import Variant
from episweep.kernels.llvm.signature import ADJOINT_ROOM
from episweep.kernels.symbolic.system import System
from episweep.kernels.workspace import Workspace
from episweep.messages import size_text
from episweep.study.arrays import Floats
from episweep.study.inputs import series_key
from episweep.study.regions import Region
from episweep.study.schema import Study

Changes = tuple[tuple[str, str], ...]  # as `System.with_changes` takes them

_PROGRAMS: dict[tuple[object, ...], Program] = {}
_LOCK = threading.Lock()
_LONGEST_TAPE = 2**29  # values
NO_INNER = np.zeros((0, 1))


def program_for(study: Study, system: System, variant: Variant, changes: Changes) -> Program:
    """Regions and shards share it, since their values reach a kernel only as data."""
    shaping = study.model_dump(include={"model", "solver", "loss", "constraints", "start"})
    key = (repr((shaping, study.fitted, study.projected)), variant, changes)
    with _LOCK:
        if key not in _PROGRAMS:
            changed = system.with_changes(study, dict(changes))
            _PROGRAMS[key] = write_program(study, changed, variant)
        return _PROGRAMS[key]


class Call:
    """Threads may share one. `llvm/signature` describes the arrays."""

    def __init__(
        self,
        study: Study,
        region: Region,
        system: System,
        program: Program,
        table: Floats,
        horizon: int,
        precision: str,
        width: int,
    ) -> None:
        from episweep.kernels.llvm.compiler import compile_kernel

        self._function = compile_kernel(program.source, precision, width)
        self._table, self._taps, self._width = table, program.taps, width
        self._largest_push, self._capacity = program.largest_push * width, 0
        given = study.given(region, horizon)
        self._constants = np.concatenate([[given["N"]], *_inputs(study, system, given)])

        window = study.window(region)
        self._days = (window.start, window.stop - 1, horizon)
        steps = horizon * study.scheme.steps_per_day + 1 + UNROLL
        self._room = {
            "history": program.histories * steps * width,
            "clock": program.clocked * steps,
            "path": program.kept * window.stop * width,
            "scratch": program.scratch * width,
        }

    def __call__(
        self,
        space: Workspace,
        points: Floats,
        inner: Floats,
        fixed: Mapping[str, float],
        errors: NDArray[Any],
        results: Floats,
        more: Sequence[int] = (),
    ) -> None:
        """`points` and `inner` have a row for each parameter. `fixed` is without N."""
        n, m = points.shape[1], inner.shape[1]
        # The arrays must outlive the call, which gets only their addresses.
        inner_by_value = inner.T.ravel()
        constants = np.concatenate([list(fixed.values()), self._constants])
        self._function(
            *(x.ctypes.data for x in (points, inner_by_value, constants, self._table, self._taps)),
            *(space.address(name, size) for name, size in self._room.items()),
            space.address("survivors", blocks_in(n, self._width)),
            errors.ctypes.data,
            results.ctypes.data,
            n,
            m,
            *self._days,
            *more,
        )

    def gradient(self, space: Workspace, points: Floats, errors: Floats, results: Floats) -> Floats:
        """A call that also gives the gradient, shaped as `points`. Those fill whole blocks."""
        while True:  # the first call only finds out how long the tape must be
            capacity, taped = self._capacity, np.zeros(1)
            gradient, ones = np.zeros(points.shape), np.ones(len(errors))
            adjoints = [space.empty(f"d_{name}", (self._room[name],)) for name in ADJOINT_ROOM]
            for adjoint in adjoints:
                adjoint.fill(0)
            tape = space.address("tape", capacity + self._largest_push)
            arrays = (x.ctypes.data for x in (taped, gradient, ones, *adjoints))
            self(space, points, NO_INNER, {}, errors, results, (tape, *arrays, capacity))
            if taped[0] <= capacity:
                return gradient
            if taped[0] > _LONGEST_TAPE:
                raise InputError(
                    f"A gradient of this model needs {size_text(8 * taped[0])} of memory. Use a "
                    "longer step, a shorter window or fewer strata."
                )
            # Split steps differ from call to call, so leave some room.
            self._capacity = max(self._capacity, math.ceil(taped[0] / 64 * 1.1) * 64)


def blocks_in(points: int, width: int) -> int:
    return (points + width - 1) // width


def _inputs(study: Study, system: System, given: Mapping[str, Any]) -> list[Floats]:
    """The constant inputs, and then a row of the dated ones for each day."""
    inputs = [given[name].ravel() for name in system.inputs]
    tables = [given[series_key(name)] for name in study.model.dated]
    if tables:
        inputs.append(np.hstack([table.reshape(len(table), -1) for table in tables]).ravel())
    return inputs
