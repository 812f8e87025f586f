"""The part of every kernel that carries a block of trajectories from one day to the next."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from episweep.kernels import algebra
from episweep.kernels.delays import taps
from episweep.kernels.graph import ZERO, Node, apply, constant, substitute, symbol
from episweep.kernels.solvers import SOLVERS, State
from episweep.kernels.source import Source
from episweep.kernels.system import System, symbols_of
from episweep.study.schema import Study


class Stepper:
    """Writes the loops over blocks and days.

    The kernel's arguments hold `n` values for each of the `lanes` parameters in `points`, the
    `fixed` ones in `fixed`, the delays' weights in `taps`, and room for their past in `history`.
    """

    def __init__(
        self, code: Source, study: Study, system: System, lanes: Sequence[str], fixed: Sequence[str]
    ) -> None:
        self.code, self.system, self.lanes = code, system, lanes
        self.scheme = study.scheme
        self.ranks = {
            **dict.fromkeys(lanes, algebra.LANE),
            "t": algebra.TIME,
            **dict.fromkeys(system.state, algebra.STATE),
        }
        self.histories = list(dict.fromkeys(system.delayed.values()))
        self._taps = {name: taps(d, self.scheme.step) for name, d in study.model.delays.items()}
        self._state: dict[str, str] = {}
        code.bind({name: f"item(fixed, {i})" for i, name in enumerate(fixed)})

    @property
    def taps(self) -> np.typing.NDArray[np.float64]:
        return np.concatenate([[], *(weights.ravel() for weights in self._taps.values())])

    @contextmanager
    def blocks(self) -> Iterator[None]:
        code = self.code
        with code.block("for block in range((n + WIDTH - 1) // WIDTH)"):
            # The last block overlaps the one before it, so none is ever partly filled.
            code.line("at = min(block * WIDTH, n - WIDTH)")
            code.bind({name: f"load(points, {i} * n + at)" for i, name in enumerate(self.lanes)})
            start = {"t": ZERO} | dict.fromkeys(self.system.delayed, ZERO)
            initial = substitute(self.system.initial.values(), start)
            start |= dict(zip(self.system.initial, initial, strict=True))
            self._state = {name: code.variable(start[name]) for name in self.system.state}
            # The trapezoid rule gives the first point of a history half the weight.
            self._remember([x * 0.5 for x in substitute(self.histories, start)], "0")
            yield

    @contextmanager
    def days(self) -> Iterator[None]:
        """A loop from day 0 to the horizon, in which the state and `t` are bound."""
        code = self.code
        with code.block("for day in range(horizon + 1)"):
            with code.block("if day > 0"):
                per_day = self.scheme.steps_per_day
                if per_day == 1:
                    code.line("step = day - 1")
                    self._step()
                else:
                    with code.block(f"for step in range((day - 1) * {per_day}, day * {per_day})"):
                        self._step()
                unused = [name for name in self._taps if name not in symbols_of(self.system.rates)]
                for name in unused:  # only observed, so needed only at the day's end
                    (value,) = self._convolve(name, f"day * {per_day} - 1", [1])
                    code.line(f"{self._state[name]} = {value}")
            self.bind_state("day")
            yield

    def bind_state(self, time: str) -> None:
        self.code.bind({**self._state, "t": f"float({time})"})

    def _step(self) -> None:
        code, system = self.code, self.system
        code.bind({**self._state, "_step": "float(step)"})
        delays = [name for name in system.delayed if name in symbols_of(system.rates)]
        for name in delays:
            half, whole = self._convolve(name, "step", [0, 1])
            code.bind({f"_0.5_{name}": half, f"_1.0_{name}": whole})
        amounts: dict[float, list[Node]] = {}

        def time(fraction: float) -> Node:
            return (symbol("_step") + fraction) / self.scheme.steps_per_day

        def advance(start: State, at: State, fraction: float, nudge: float, span: float) -> State:
            if span not in amounts:
                length = constant(span * self.scheme.step)
                amounts[span] = algebra.group_products((r * length for r in system.rates), self.ranks)
            late = {name: symbol(f"_{fraction}_{name}") for name in delays if fraction}
            now = {**at, **late, "t": time(fraction) + nudge}
            return system.moved(start, substitute(amounts[span], now))

        new = SOLVERS[self.scheme.method]({name: symbol(name) for name in system.initial}, advance)
        new = {**new, **{name: symbol(f"_1.0_{name}") for name in delays}}
        self._remember(substitute(self.histories, {**new, "t": time(1.0)}), "step + 1")
        code.assign((self._state[name] for name in new), new.values())

    def _slot(self, history: int, step: str) -> str:
        return f"({history} * (horizon * {self.scheme.steps_per_day} + 1) + {step}) * WIDTH"

    def _remember(self, values: Sequence[Node], step: str) -> None:
        for i, node in enumerate(values):
            self.code.line(f"store(history, {self._slot(i, step)}, {self.code.value(node)})")

    def _convolve(self, name: str, step: str, rows: Sequence[int]) -> list[str]:
        code, names = self.code, list(self._taps)
        start = sum(self._taps[other].size for other in names[: names.index(name)])
        lags = self._taps[name].shape[1]
        slot = self._slot(self.histories.index(self.system.delayed[name]), f"{step} - lag")
        sums = [code.variable(ZERO) for _ in rows]
        with code.block(f"for lag in range(min({step} + 1, {lags}))"):
            past = code.define(f"load(history, {slot})")
            for total, row in zip(sums, rows, strict=True):
                weight = f"item(taps, {start + row * lags} + lag)"
                code.line(f"{total} = add({total}, mul({past}, {weight}))")
        return sums


class Extremes:
    """Follows the least and greatest of some values through a loop."""

    def __init__(self, code: Source, name: str, greatest: bool = True) -> None:
        self.code, self.name = code, name
        self._variables = {"lower": code.variable(constant(1e308))}
        if greatest:
            self._variables["higher"] = code.variable(constant(-1e308))

    def update(self, nodes: Sequence[Node]) -> None:
        for op, variable in self._variables.items():
            combined = nodes[0]
            for node in nodes[1:]:
                combined = apply(op, combined, node)
            self.code.line(f"{variable} = {op}({variable}, {self.code.value(combined)})")

    def result(self) -> list[Node]:
        names: Mapping[str, str] = {f"_{op}_{self.name}": v for op, v in self._variables.items()}
        self.code.bind(names)
        return [symbol(name) for name in names]
