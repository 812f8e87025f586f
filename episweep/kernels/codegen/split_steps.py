"""Taking a step in pieces, for the lanes in which a switch or an event falls inside it.

The whole step is always taken first. Only if some lane has a switch inside it does the block take
it again, piece by piece, and only those lanes keep that result. So a trajectory never depends on
its neighbours in the block, and few steps cost more than they would without a switch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from episweep.kernels.codegen.clock import TimeGrid
from episweep.kernels.codegen.streams import keys_of_draws
from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.symbolic import algebra, switches
from episweep.kernels.symbolic.accruals import accrue
from episweep.kernels.symbolic.graph import Node, apply, symbol
from episweep.kernels.symbolic.solvers import State, scheme
from episweep.kernels.symbolic.step import DelayInStep, Step, amounts_over, delays_at, take_step
from episweep.kernels.symbolic.system import System
from episweep.study.solver import Solver

# They stand for a piece's deciding time and its length while products are regrouped.
_LENGTH = "_length"


@dataclass(frozen=True)
class SplitStep:
    system: System
    grid: TimeGrid
    ranks: Mapping[str, int]
    delays: Mapping[str, DelayInStep]

    def write(self, code: SourceWriter, start: Node, end: Node, unsplit: State) -> State:
        """Return the compartments after the step from `start` to `end`, given those of the
        unsplit step."""
        results = code.variables(unsplit, self.system.dims)
        has_switch = self.system.switches.any_between(start, end)
        with code.block(f"if anyone({code.value(has_switch)})"):
            start = code.read(code.value(start))
            end = code.read(code.value(end))
            split = self._write_pieces(code, start, end, list(unsplit))
            chosen = [apply("where", has_switch, split[name], unsplit[name]) for name in unsplit]
            code.assign(results.values(), chosen)
        return {name: code.read(result) for name, result in results.items()}

    def _write_pieces(
        self, code: SourceWriter, start: Node, end: Node, names: Sequence[str]
    ) -> State:
        """Write a loop that takes each lane from switch to switch, until all have reached `end`."""
        system = self.system
        switch_times = system.switches.candidates(start, end)
        time = code.variable(start)
        variables = code.variables({name: system.symbol(name) for name in names}, system.dims)
        with code.block(f"for piece in range({len(switch_times) + 1})"):
            now = code.read(time)
            state = {name: code.read(variable) for name, variable in variables.items()}
            stop = switches.next_cut(switch_times, now, end)

            middle = (now + stop) * 0.5
            after_events = system.after_events(state, now, self._delays_at(now, start))
            after_events = accrue(system, state, after_events, middle, now)
            people = {name: after_events[name] for name in system.initial}
            chance = keys_of_draws(code.read("float(piece)")) if system.stochastic else {}
            piece = self._piece(people, start, now, stop, chance)
            moved = accrue(system, after_events, piece.end, middle, middle)
            for stage in (after_events.values(), *piece.stages, piece.end.values(), moved.values()):
                code.loops.settle(stage)

            unfinished = apply("lt", now, end)
            new = [apply("where", unfinished, moved[name], state[name]) for name in names]
            code.assign(variables.values(), new)
            code.assign([time], [stop])
            with code.block(f"if not anyone({code.value(apply('lt', stop, end))})"):
                code.line("break")
        return {name: code.read(variable) for name, variable in variables.items()}

    def _piece(self, state: State, start: Node, now: Node, stop: Node, chance: State) -> Step:
        """Take the piece from `now` to `stop`, inside the step that began at `start`."""
        ranks = {**self.ranks, switches.WHEN: algebra.TIME, _LENGTH: algebra.TIME}
        rates = switches.held_at(self.system.rates, self.system.moving, symbol(switches.WHEN))
        piece = {
            switches.WHEN: _deciding_time(self.grid.solver, start, now, stop),
            _LENGTH: stop - now,
        }

        def amounts(span: float) -> list[tuple[Node, Node]]:
            return amounts_over(rates, symbol(_LENGTH) * span, ranks)

        def surroundings(fraction: float, nudge: float) -> State:
            time = now + (stop - now) * fraction
            return {**self._delays_at(time, start), **piece, **chance, "t": time}

        return take_step(self.system, self.grid.solver, state, amounts, surroundings)

    def _delays_at(self, time: Node, start: Node) -> State:
        return delays_at(self.delays, start, self.grid.per_day, time)


def _deciding_time(solver: Solver, start: Node, now: Node, stop: Node) -> Node:
    """A piece's conditions hold throughout it. A discrete scheme decides the first as it begins."""
    middle = (now + stop) * 0.5
    return middle if scheme(solver).nudge else apply("where", apply("eq", now, start), now, middle)
