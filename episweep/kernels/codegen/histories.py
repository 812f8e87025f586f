"""The part of a kernel that keeps the past of what is delayed, and sums over it.

`history` has a row of lanes for each thing that is delayed, and two for each gamma delay's weights.
The other delays' weights are the same for all lanes, and are in `taps`.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.codegen.gamma_delays import GammaWeights, write_weights
from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.symbolic.delays import first_weight, taps, undelayed
from episweep.kernels.symbolic.graph import ZERO, Node
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.study.model.strata import base_of
from episweep.study.schema import Study

# A convolution takes this many lags at a time, into separate sums that need not wait for each
# other. Its weights and the start of each history are padded with zeros to suit.
UNROLL = 4
# Moments within a step.
MIDDLE = 0
END = 1


class Input(NamedTuple):
    """What one row of the history holds."""

    node: Node
    first_weight: float
    is_chained: bool  # it reads a delay


class Histories:
    def __init__(self, code: SourceWriter, study: Study, system: System, splits: bool) -> None:
        self._code = code
        self._system = system
        self._per_day = study.scheme.steps_per_day
        delays = study.model.delays
        chained = study.model.feedback.chained
        self.input_of = {}
        for cell, node in system.delayed.items():
            name = base_of(cell)
            self.input_of[cell] = Input(node, first_weight(study, name), name in chained)
        self.inputs = list(dict.fromkeys(self.input_of.values()))
        self._undelayed = {cell: undelayed(delays[base_of(cell)]) for cell in system.delayed}
        step = study.scheme.step_length
        of_delay = {name: taps(x, step) for name, x in delays.items() if not x.moments}
        weights = {x: of_delay[base_of(x)] for x in system.delayed if x not in system.moments}
        self._taps = {
            name: np.pad(x, [(0, 0), (0, -x.shape[1] % UNROLL)]) for name, x in weights.items()
        }
        # Only a delay that a rate reads is needed in the middle of a step.
        self.acting = [name for name in system.delayed if name in symbols_of(system.acting)]
        self._reads_middle = splits or study.scheme.method != "euler" or bool(study.stochastic)
        gamma_rows = []
        for name, moments in system.moments.items():
            if name in self.acting and self._reads_middle:
                gamma_rows.append((moments, MIDDLE))
            gamma_rows.append((moments, END))
        self._gamma_rows = list(dict.fromkeys(gamma_rows))
        self._gammas: list[GammaWeights] = []

    @property
    def rows(self) -> int:
        return len(self.inputs) + len(self._gamma_rows)

    @property
    def taps(self) -> Floats:
        return np.concatenate([[], *(weights.ravel() for weights in self._taps.values())])

    def begin(self, first: Sequence[Node]) -> None:
        """Start the histories of a block, whose inputs begin with these values."""
        for before in range(1, UNROLL):
            self.remember(dict.fromkeys(self.inputs, ZERO), f"-{before}")
        pairs = zip(self.inputs, first, strict=True)
        self.remember({x: value * x.first_weight for x, value in pairs}, "0")
        self._gammas = []
        for row, ((mean, sd), when) in enumerate(self._gamma_rows, len(self.inputs)):
            weights = write_weights(
                self._code,
                mean * self._per_day,
                sd * self._per_day,
                offset=1.0 if when == END else 0.5,
                slot=self._slot(row, "lag"),
                room=f"horizon * {self._per_day}",
            )
            self._gammas.append(weights)

    def remember(self, values: Mapping[Input, Node], step: str) -> None:
        for delayed, node in values.items():
            slot = self._slot(self.inputs.index(delayed), step)
            self._code.line(f"store(history, {slot}, {self._code.value(node)})")

    def within(self, name: str, step: str) -> list[Node]:
        """Return a delay in the middle and at the end of a step that has not been taken yet.

        The step's start stands in for a delay of 0.
        """
        moments = [MIDDLE, END] if self._reads_middle else [END]
        if name in self._taps:
            sums = self._convolve(name, step, [MIDDLE, END])
            values = [self._with_undelayed(name, total, step) for total in sums]
        else:
            values = [self._gamma(name, step, when, newest=step) for when in moments]
        return [values[0], values[-1]]

    def after(self, name: str, step: str) -> Node:
        """Return a delay at the end of a step whose end is remembered."""
        if name in self._taps:
            (total,) = self._convolve(name, step, [END])
            return self._with_undelayed(name, total, f"{step} + 1")
        return self._gamma(name, step, END, newest=f"{step} + 1")

    def corrected(self, name: str, foreseen: Node, step: str) -> Node:
        """Return what `after` would give, from the end that `within` has foreseen."""
        if name in self._taps and not self._undelayed[name]:
            return foreseen
        change = self._past(name, f"{step} + 1") - self._past(name, step)
        if name in self._taps:
            return foreseen + change * self._undelayed[name]
        _, weights = self._weights(name, END)
        return foreseen + change * weights.nearest * weights.scale

    def _with_undelayed(self, name: str, total: Node, newest: str) -> Node:
        if not self._undelayed[name]:
            return total
        return total + self._past(name, newest) * self._undelayed[name]

    def _slot(self, row: int, step: str) -> str:
        length = f"(horizon * {self._per_day} + 1 + {UNROLL})"
        return f"({row} * {length} + {UNROLL} + {step}) * WIDTH"

    def _load(self, name: str, step: str) -> str:
        row = self.inputs.index(self.input_of[name])
        return f"load(history, {self._slot(row, step)})"

    def _past(self, name: str, step: str) -> Node:
        return self._code.read(self._load(name, step))

    def _weights(self, name: str, when: int) -> tuple[int, GammaWeights]:
        index = self._gamma_rows.index((self._system.moments[name], when))
        return len(self.inputs) + index, self._gammas[index]

    def _gamma(self, name: str, step: str, when: int, newest: str) -> Node:
        code = self._code
        (row, weights) = self._weights(name, when)
        total = code.variable(ZERO)
        with code.block(f"for lag in rolled(min({step} + 1, {weights.lags}))"):
            past = code.define(self._load(name, f"{step} - lag"))
            weight = code.define(f"load(history, {self._slot(row, 'lag')})")
            code.line(f"{total} = fused({past}, {weight}, {total})")
        return (code.read(total) + self._past(name, newest) * weights.nearest) * weights.scale

    def _convolve(self, name: str, step: str, rows: Sequence[int]) -> list[Node]:
        code = self._code
        names = list(self._taps)
        start = sum(self._taps[other].size for other in names[: names.index(name)])
        lags = self._taps[name].shape[1]
        at_once = UNROLL // len(rows)
        sums = []
        for _ in range(at_once):
            sums.append([code.variable(ZERO) for _ in rows])
        turns = f"(min({step} + 1, {lags}) + {at_once - 1}) // {at_once}"
        with code.block(f"for turn in range({turns})"):
            for i, totals in enumerate(sums):
                lag = f"(turn * {at_once} + {i})"
                past = code.define(self._load(name, f"{step} - {lag}"))
                for total, row in zip(totals, rows, strict=True):
                    weight = f"item(taps, {start + row * lags} + {lag})"
                    code.line(f"{total} = fused({past}, {weight}, {total})")
        return [code.read(reduce("add({}, {})".format, row)) for row in zip(*sums, strict=True)]
