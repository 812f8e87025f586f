"""The part of every kernel that carries a block of trajectories from one day to the next."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from itertools import groupby

from episweep.kernels.codegen.arguments import Arguments
from episweep.kernels.codegen.blocks import Variable
from episweep.kernels.codegen.clock import STEP, STEPS_PER_DAY, TabledTime, TimeGrid
from episweep.kernels.codegen.continuous_chain import ContinuousChain
from episweep.kernels.codegen.histories import Histories, Input
from episweep.kernels.codegen.split_steps import SplitStep
from episweep.kernels.codegen.streams import keys_of_draws
from episweep.kernels.codegen.variant import Variant
from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.symbolic import algebra, switches
from episweep.kernels.symbolic.accruals import accrue, accrue_delays
from episweep.kernels.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    fold,
    rewrite,
    substitute,
    symbol,
)
from episweep.kernels.symbolic.solvers import INSIDE, State, scheme
from episweep.kernels.symbolic.step import DelayInStep, amounts_over, delays_at, take_step
from episweep.kernels.symbolic.structure import is_small
from episweep.kernels.symbolic.system import System
from episweep.study.model.strata import base_of
from episweep.study.schema import Study

FIRST_SCREEN = "_first_screen"  # a fixed parameter of a kernel that screens


class Stepper:
    """Writes the loops over blocks and days."""

    def __init__(self, code: SourceWriter, study: Study, system: System, variant: Variant) -> None:
        lanes = variant.lanes
        fixed = variant.fixed
        self.code = code
        self.system = system
        self.scheme = study.scheme
        self._alignment = variant.alignment
        self._splits = variant.alignment == "instant"
        self.ranks = {
            **dict.fromkeys(lanes, algebra.LANE),
            **dict.fromkeys(["t", *system.dated, *system.walks], algebra.TIME),
            **dict.fromkeys(system.state, algebra.STATE),
        }
        self.histories = Histories(code, study, system, self._splits)
        self.state: dict[str, Variable] = {}
        # exp(k * t) is carried from step to step by one multiplication. It starts at 1 and moves
        # one way, so it overflows or vanishes only where the function itself does.
        self._exponents: dict[Node, str] = {}
        self._carried: dict[str, str] = {}
        self._grid = TimeGrid(self.scheme, is_given=STEPS_PER_DAY in fixed)
        self.clock = TabledTime(code, self._grid, fixed)
        self._rates = system.rates
        self.chain = None
        if system.is_continuous_chain:  # each lane has its own times
            self.chain = ContinuousChain(code, system, self.ranks, self._splits)
        else:
            self._rates = rewrite(self._rates, self._carry_exponential)
            self._rates = rewrite(self._rates, self.clock.take_over)
        self.ranks |= dict.fromkeys(self.clock.names.values(), algebra.TIME)
        self._arguments = Arguments(code, system, variant)
        if self._grid.is_given:
            code.line(f"{self._grid.count} = whole({code.value(self._grid.per_day)})")
        self.clock.fill()

    @property
    def has_one_stage_a_day(self) -> bool:
        """Whether the rates are read just once in each day."""
        stages = len(scheme(self.scheme).stages) * self.scheme.steps_per_day
        return stages == 1 and not self._grid.is_given and not self._splits

    def _carry_exponential(self, node: Node) -> Node:
        rate = algebra.exponential_rate(node, self.ranks)
        if rate is None or self.system.stochastic:  # a filter does not step in one go
            return node
        name = self._exponents.setdefault(rate, f"_exponential{len(self._exponents)}")
        self.ranks[name] = algebra.TIME
        return symbol(name)

    @contextmanager
    def blocks(self) -> Iterator[None]:
        code = self.code
        with code.block("for block in range((n + WIDTH - 1) // WIDTH)"):
            # The last block overlaps the one before it, so none is ever partly filled.
            code.line("at = min(block * WIDTH, n - WIDTH)")
            self._arguments.bind_block()
            start = {"t": ZERO} | dict.fromkeys(self.system.delayed, ZERO) | self._arguments.first()
            initial = substitute(self.system.initial.values(), start)
            start |= dict(zip(self.system.initial, initial, strict=True))
            for name, total in self.system.accrued.items():
                (start[name],) = substitute([total], start)
            self.state = code.variables({n: start[n] for n in self.system.state}, self.system.dims)
            self._carried = {name: code.variable(ONE) for name in self._exponents.values()}
            self._begin_histories(start)
            yield

    def run(
        self,
        every_day: Callable[[], None],
        fitted_day: Callable[[], None] | None = None,
        screen: Callable[[], str] | None = None,
        is_pending: Node | None = None,
    ) -> None:
        """Integrate to the horizon. Both callbacks see the state, `t` and the variable `day`.

        Time passes in stretches of days, within which no plain condition on time changes. Those are
        decided once for a stretch, and so is all that follows from them. `screen` writes a test on
        the days up to `done`, which may end the block: it is made on the day `FIRST_SCREEN`, at
        doubling intervals, and on the last fitted day.

        After that day, a block of a continuous chain stops once all its epidemics are over, unless
        `is_pending` says that a lane's results would still change. None stands for always.
        """
        code = self.code
        with code.block("for day in range(1)"):
            self.bind_state("day")
            every_day()
            if fitted_day:
                fitted_day()
        code.line("done = 0")
        if screen:
            code.line(f"screened = whole({code.value(symbol(FIRST_SCREEN))})")
        with code.block("for stretch in rolled(horizon + 1)"):
            code.bind({"_today": "add(float(done), 0.5)"})
            code.line(f"stop = {self._end_of_stretch()}")
            if screen:
                code.line("stop = min(stop, screened)")
            self._stretch(every_day, fitted_day, is_pending)
            code.line("done = stop")
            if screen:
                with code.block("if done == screened"):
                    with code.block(f"if not {screen()}"):
                        code.line("break")
                    code.line("screened = min(2 * done, last) if done < last else horizon + 1")
            with code.block("if done == horizon"):
                code.line("break")

    def _plain_time(self, node: Node) -> Node | None:
        if self._alignment != "day":
            return None
        return switches.plain_time(node, self.system.moving, bool(scheme(self.scheme).nudge))

    def _held(self, node: Node) -> Node:
        """Decide a plain condition on time once: for a stretch, or else for a whole step."""
        if self._plain_time(node):
            return substitute([node], {"t": symbol("_today")})[0]
        has_stages = len(scheme(self.scheme).stages) > 1
        if has_stages and switches.plain_time(node, self.system.moving, nudged=True):
            return substitute([node], {"t": self._grid.time(0.5)})[0]
        return node

    def _end_of_stretch(self) -> str:
        times: dict[Node, None] = {}

        def hold_and_note(node: Node) -> Node:
            if time := self._plain_time(node):
                times[time] = None
            return self._held(node)

        # Holding an inner condition can make an outer one plain: `t >= (a if t >= b else c)`.
        rewrite(self._rates, hold_and_note)
        if not times:
            return "horizon"
        self.code.bind({"_horizon": "float(horizon)"})
        end = switches.next_cut(list(times), symbol("_today"), symbol("_horizon"))
        return f"whole(earliest({self.code.value(end + 0.5)}))"

    def _stretch(
        self,
        every_day: Callable[[], None],
        fitted_day: Callable[[], None] | None,
        is_pending: Node | None,
    ) -> None:
        """A small model's state stays in registers only in a loop without a branch. So its
        projection gets a loop of its own, which for a large model would only slow the compiler."""
        if fitted_day and is_small(self.system) and not self._splits and not self.chain:
            with self.days("done", "min(stop, last)", "tight"):
                every_day()
                fitted_day()
            with self.days("(done if done > last else last)", "stop", "tight"):
                every_day()
            return
        with self.days("done", "stop"):
            every_day()
            if fitted_day:
                with self.code.block("if day <= last"):
                    fitted_day()
            if self.chain and is_pending and not (self.system.delayed or self.system.reactions):
                goes_on = apply("either", self.chain.is_alive(symbol("t")), is_pending)
                with self.code.block(f"if not (day < last or anyone({self.code.value(goes_on)}))"):
                    self.code.line("break")

    @contextmanager
    def days(self, after: str, last: str, loop: str = "rolled") -> Iterator[None]:
        """What is written inside sees the end of each day."""
        code = self.code
        per_day = self._grid.count
        has_many_steps = not self._grid.is_given and self.scheme.steps_per_day > 2
        over_steps = loop if has_many_steps else "rolled"  # `tight` costs a little on each entry
        with code.block(f"for day in {loop}({after} + 1, {last} + 1)"):
            if self.system.reactions:
                self._react()
            self._arguments.bind_day("day")
            with code.block(f"for part in {over_steps}({per_day})"):
                code.line(f"step = (day - 1) * {per_day} + part")
                self._step()
            for name in (x for x in self.system.delayed if x not in self.histories.acting):
                value = self.histories.after(name, f"day * {per_day} - 1")
                code.assign([self.state[name]], [value])
            code.bind({**self.state, "t": "float(day)"})
            yield

    def _react(self) -> None:
        """Apply the reactions to the day before, whose results have been read by now."""
        code = self.code
        system = self.system
        with code.scope():
            self.bind_state(code.define("day - 1"))
            time = symbol("t")
            new = accrue(system, system.stepped, system.after_reactions(), time, time)
            changed = {name: x for name, x in new.items() if x is not system.symbol(name)}
            code.loops.settle(changed.values())
            code.assign(map(self.state.__getitem__, changed), changed.values())

    def bind_state(self, time: str) -> None:
        self._arguments.bind_day(time)
        self.code.bind({**self.state, "t": f"float({time})"})

    def _step(self) -> None:
        code = self.code
        system = self.system
        code.bind({**self.state, **self._carried, STEP: "float(step)"})
        delays = {
            name: DelayInStep(symbol(name), *self.histories.within(name, "step"))
            for name in self.histories.acting
        }
        self.clock.bind_step()

        start = self._grid.time(0)
        end = self._grid.time(1)
        if self.chain:
            new = self.chain.write(
                start, end, partial(delays_at, delays, start, self._grid.per_day)
            )
        else:
            new = self._step_of_solver(delays, start, end)

        delay_ends = self._remember(new, {name: delay.end for name, delay in delays.items()})
        new = accrue_delays(system, new, delay_ends, start, end) | dict(self._exponentials(1.0))
        code.loops.settle(new[name] for name in system.accrued)  # they read the state before it
        variables = {**self.state, **self._carried}
        code.assign([variables[name] for name in new], new.values())

    def _step_of_solver(self, delays: Mapping[str, DelayInStep], start: Node, end: Node) -> State:
        code = self.code
        system = self.system
        state = {name: system.symbol(name) for name in system.initial}
        step = take_step(system, self.scheme, state, self._amounts, partial(self._around, delays))
        for stage in step.stages:
            code.loops.settle(stage)
        if self._splits or system.delayed or system.accrued:  # they read it too
            code.loops.settle(step.end.values())
        middle = (start + end) * 0.5
        unsplit = accrue(system, system.stepped, step.end, middle, middle)
        code.loops.settle(unsplit[name] for name in system.accrued)
        if self._splits:
            return SplitStep(system, self._grid, self.ranks, delays).write(
                code, start, end, unsplit
            )
        return unsplit

    def _amounts(self, span: float) -> list[tuple[Node, Node]]:
        amounts = amounts_over(self._rates, self._grid.length(span), self.ranks)
        held = (rewrite(amount, self._held) for amount in amounts)
        return [(coefficient, quantity) for coefficient, quantity in held]

    def _around(self, delays: Mapping[str, DelayInStep], fraction: float, nudge: float) -> State:
        """Return all that the rates read beside the state, `fraction` of the way through the
        step."""
        around = {name: delay.at(fraction) for name, delay in delays.items()}
        around |= self._exponentials(fraction)
        around |= self.clock.at(fraction, nudge)
        if self.system.stochastic:
            around |= keys_of_draws(ZERO)
        return around | {"t": self._grid.time(fraction) + nudge}

    def _exponentials(self, fraction: float) -> State:
        """Advance each exponential by exp(k (t + h)) = exp(k t) exp(k h).

        The second factor is the same in every step.
        """
        span = self._grid.length(fraction)
        advanced = {}
        for rate, name in self._exponents.items():
            factor = apply("exp", rate * span) if fraction else ONE
            advanced[name] = symbol(name) * factor
        return advanced

    def _begin_histories(self, start: State) -> None:
        first_day = self._arguments.on_day("min(1, horizon)") if self._is_chained else {}
        values = []
        for delayed in self.histories.inputs:
            value = self._from_step_on(delayed, ZERO)
            values += substitute([value], {**start, **first_day} if delayed.is_chained else start)
        self.histories.begin(values)

    @property
    def _is_chained(self) -> bool:
        return any(delayed.is_chained for delayed in self.histories.inputs)

    def _remember(self, new: State, foreseen: State) -> dict[str, Node]:
        """Put the step's end into the histories, and return the acting delays' final values.

        The delays go in the model's order, so a delay of a delay reads a final value.
        """
        histories = self.histories
        next_day = {}
        if self._is_chained:
            day = f"min((step + 1) // {self._grid.count} + 1, horizon)"
            next_day = self._arguments.on_day(day)
        ends = dict(foreseen)
        remembered = set[Input]()
        for _, group in groupby(self.system.delayed, base_of):
            cells = list(group)
            values = {}
            for delayed in map(histories.input_of.__getitem__, cells):
                if delayed not in remembered:
                    (values[delayed],) = substitute(
                        [self._at_end(delayed, next_day)], {**new, **ends}
                    )
            histories.remember(values, "step + 1")
            remembered.update(values)
            ends |= {x: histories.corrected(x, ends[x], "step") for x in cells if x in ends}
        return ends

    def _at_end(self, delayed: Input, next_day: State) -> Node:
        """Return what a history holds for the end of the current step.

        A rate jumps there if a walk or an input does. Euler's next step sees the later side, and
        the trapezoid rule needs the mean of both.
        """
        later = self._from_step_on(delayed, symbol(STEP) + 1)
        if not delayed.is_chained:
            return later
        (later,) = substitute([later], next_day)
        if self.scheme.method == "euler":
            return later
        (earlier,) = substitute([delayed.node], {"t": self._grid.time(1) - INSIDE})
        return (earlier + later) * 0.5

    def _from_step_on(self, delayed: Input, step: Node) -> Node:
        """Return what is delayed, at the time at which `step` begins."""
        start, end = (x / self.scheme.steps_per_day for x in (step, step + 1))
        time = start + scheme(self.scheme).nudge if delayed.is_chained else start
        if not self._splits:
            return substitute([delayed.node], {"t": time})[0]
        return switches.averaged(delayed.node, self.system.moving, start, end, time)


class Running:
    """Folds values into one, through a loop, with a lane operation such as `lower`."""

    def __init__(self, code: SourceWriter, operation: str, start: float) -> None:
        self.code = code
        self._operation = operation
        self._variable = code.variable(constant(start))

    def update(self, nodes: Sequence[Node]) -> None:
        numbers = (fold(self._operation, node, node.dims) for node in nodes)
        combined = self.code.value(reduce(lambda a, b: apply(self._operation, a, b), numbers))
        self.code.line(f"{self._variable} = {self._operation}({self._variable}, {combined})")

    def result(self) -> Node:
        return self.code.read(self._variable)
