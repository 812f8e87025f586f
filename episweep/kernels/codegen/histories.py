"""The part of a kernel that keeps the past of what is delayed, and sums over it.

`history` has a row of lanes for each thing that is delayed, and two for each gamma delay's weights.
The other delays' weights are the same for all lanes, and are in `taps`.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.codegen.gamma_delays import GammaWeights, write_weights
from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.symbolic.delays import taps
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


class Histories:
    def __init__(self, code: SourceWriter, study: Study, system: System) -> None:
        self._code = code
        self._system = system
        self._per_day = study.scheme.steps_per_day
        self.inputs = list(dict.fromkeys(system.delayed.values()))
        delays = study.model.delays
        step = study.scheme.step_length
        of_delay = {name: taps(x, step) for name, x in delays.items() if not x.moments}
        weights = {x: of_delay[base_of(x)] for x in system.delayed if x not in system.moments}
        self._taps = {
            name: np.pad(x, [(0, 0), (0, -x.shape[1] % UNROLL)]) for name, x in weights.items()
        }
        # Only a delay that a rate reads is needed in the middle of a step.
        self.acting = [name for name in system.delayed if name in symbols_of(system.acting)]
        gamma_rows = []
        for name, moments in system.moments.items():
            if name in self.acting:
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
            self.remember([ZERO] * len(self.inputs), f"-{before}")
        # The trapezoid rule gives the first point of a history half the weight.
        self.remember([x * 0.5 for x in first], "0")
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

    def remember(self, values: Sequence[Node], step: str) -> None:
        for i, node in enumerate(values):
            self._code.line(f"store(history, {self._slot(i, step)}, {self._code.value(node)})")

    def within(self, name: str, step: str) -> list[Node]:
        """Return a delay in the middle and at the end of a step that has not been taken yet."""
        if name in self._taps:
            return self._convolve(name, step, [MIDDLE, END])
        return [self._gamma(name, step, when, newest=step) for when in (MIDDLE, END)]

    def after(self, name: str, step: str) -> Node:
        """Return a delay at the end of a step whose end is remembered."""
        if name in self._taps:
            return self._convolve(name, step, [END])[0]
        return self._gamma(name, step, END, newest=f"{step} + 1")

    def corrected(self, name: str, foreseen: Node, step: str) -> Node:
        """Return what `after` would give, from the end that `within` has foreseen."""
        if name in self._taps:
            return foreseen
        _, weights = self._weights(name, END)
        change = self._past(name, f"{step} + 1") - self._past(name, step)
        return foreseen + change * weights.nearest * weights.scale

    def _slot(self, row: int, step: str) -> str:
        length = f"(horizon * {self._per_day} + 1 + {UNROLL})"
        return f"({row} * {length} + {UNROLL} + {step}) * WIDTH"

    def _load(self, name: str, step: str) -> str:
        row = self.inputs.index(self._system.delayed[name])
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
