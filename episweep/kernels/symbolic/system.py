"""A model as expression graphs, with every `let` written out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from episweep.errors import InputError
from episweep.kernels.symbolic.algebra import cells
from episweep.kernels.symbolic.from_syntax import from_tree, sized, sized_picks
from episweep.kernels.symbolic.graph import (
    ONE,
    ZERO,
    Dims,
    Node,
    Picks,
    added,
    apply,
    fold,
    pick,
    postorder,
    substitute,
    symbol,
)
from episweep.kernels.symbolic.switches import Switches
from episweep.study import limits
from episweep.study.model import Model
from episweep.study.model_keys import Move, OutcomeKind
from episweep.study.schema import Study

CHANGE_TIME = "_change_time"


def changed_name(parameter: str) -> str:
    return f"_changed_{parameter}"


def offset_name(delay: str) -> str:
    """From the change on, this is added to what the delay, or one stratum of it, is a delay of."""
    return f"_offset_{delay}"


def slope_name(dated: str) -> str:
    """Within a day, a dated input is its own symbol plus this one times t."""
    return f"_slope_{dated}"


@dataclass(frozen=True)
class Side:
    name: str
    picks: Picks
    summed: Dims  # the flow's dimensions that this end lacks
    sign: int


@dataclass(frozen=True)
class Flow:
    """A transition and its rate, or an event and its amount."""

    ends: tuple[Side, ...]
    size: Node
    time: Node = ZERO  # of an event

    @classmethod
    def of(cls, model: Model, move: Move, size: Node, time: Node = ZERO) -> "Flow":
        source, target, dims = model.ends(move)
        ends = (
            Side(
                end.name,
                sized_picks(end.picks, model.shapes),
                sized((dim for dim in dims if dim not in end.dims), model.shapes),
                sign,
            )
            for end, sign in ((source, -1), (target, 1))
            if end
        )
        return cls(tuple(ends), size, time)


@dataclass(frozen=True)
class System:
    initial: dict[str, Node]
    flows: list[Flow]
    events: list[Flow]
    delayed: dict[str, Node]  # what each delay, or each stratum of one, is a delay of
    observables: dict[str, Node]  # also each fitted series, and what is projected
    outcomes: dict[str, tuple[OutcomeKind, Node]]
    allowed: Node
    spreads: dict[str, Node]  # each likelihood's dispersion, sd or trials
    dims: dict[str, Dims]  # of the compartments, the parameters and the inputs, as declared
    inputs: list[str]  # those that are constant
    dated: list[str]  # the symbols of the others, which hold for a day
    walks: dict[str, int]  # the days for which each value holds
    named: dict[str, Node]
    replaced: frozenset[str] = frozenset()  # the parameters that end at `CHANGE_TIME`

    @classmethod
    def of(cls, study: Study) -> "System":
        model, shapes = study.model, study.model.shapes
        dims = {
            n: sized(shapes.dims(n), shapes)
            for n in (*model.compartments, *model.parameters, *model.inputs)
        }
        dims |= {slope_name(name): dims[name] for name in model.dated}
        named = {name: symbol(name, own) for name, own in dims.items()}
        named |= {n: named[n] + named[slope_name(n)] * symbol("t") for n in model.dated}
        places = {}
        for name in model.delays:  # each stratum has its own history
            own, named[name] = sized(shapes.dims(name), shapes), ZERO
            for cell, place in zip(shapes.cells(name), cells(own), strict=True):
                places[cell] = name, tuple(place.items())
                named[name] = added(named[name], symbol(cell), own, places[cell][1])

        def graph(text: str) -> Node:
            return from_tree(shapes.parse(text, start=study.start), named, shapes)

        for name, text in model.let.items():
            named[name] = graph(text)
        observables = {name: graph(text) for name, text in model.observe.items()}
        named |= observables
        rules = map(graph, [*model.constraints, *study.constraints])
        system = cls(
            initial={name: graph(model.initial[name]) for name in model.compartments},
            flows=[Flow.of(model, flow, graph(flow.rate)) for flow in model.transitions],
            events=[
                Flow.of(model, event, graph(event.amount), apply("maximum", graph(event.at), 0))
                for event in model.events
            ],
            delayed={c: pick(graph(model.delays[n].of), at) for c, (n, at) in places.items()},
            observables=observables | {x: graph(x) for x in (*study.fitted, study.projected)},
            outcomes={name: (o.kind, graph(o.expression)) for name, o in model.outcomes.items()},
            allowed=reduce(lambda a, b: apply("both", a, b), rules, ONE),
            spreads={name: graph(text) for name, text in study.spreads.items()},
            dims=dims,
            inputs=[name for name in model.inputs if name not in model.dated],
            dated=[x for name in model.dated for x in (name, slope_name(name))],
            walks={name: study.walks[name].days for name in model.walks},
            named=named,
        )
        everything = [*system.trajectory, *observables.values(), system.allowed]
        if sum(1 for _ in postorder(everything)) > limits.MODEL_OPERATIONS:
            raise InputError(
                f"The model {model.name} has more than {limits.MODEL_OPERATIONS:,} operations, "
                "too many to compile. Simplify its expressions, or use `strata`."
            )
        return system

    @property
    def state(self) -> list[str]:
        return [*self.initial, *self.delayed]

    @property
    def moving(self) -> list[str]:
        """The symbols that change along a trajectory, but for time."""
        return [*self.state, *self.dated, *self.walks]

    def symbol(self, name: str, prefix: str = "") -> Node:
        return symbol(prefix + name, self.dims.get(name, ()))

    @property
    def rates(self) -> list[Node]:
        return [flow.size for flow in self.flows]

    @property
    def acting(self) -> list[Node]:
        """All that moves the state on."""
        events = (node for event in self.events for node in (event.size, event.time))
        return [*self.rates, *self.delayed.values(), *events]

    @property
    def trajectory(self) -> list[Node]:
        """Everything that is computed once for a trajectory."""
        outcomes = (node for _, node in self.outcomes.values())
        return [*self.initial.values(), *self.acting, *outcomes]

    @cached_property
    def switches(self) -> Switches:
        times = (event.time for event in self.events)
        found = Switches.of([*self.rates, *self.delayed.values()], self.moving, times)
        cuts = [
            time if time in found.events else self._while_in_force(time) for time in found.times
        ]
        return replace(found, times=cuts)

    def _while_in_force(self, time: Node) -> Node:
        """A needless cut changes the solver's error, so a new time must not cut the past."""
        if not time.symbols.isdisjoint(map(changed_name, self.replaced)):
            return apply("maximum", time, symbol(CHANGE_TIME))
        if not time.symbols.isdisjoint(self.replaced):
            return apply("minimum", time, symbol(CHANGE_TIME))
        return time

    def moved(
        self, start: Mapping[str, Node], amounts: Sequence[tuple[Node, Node]]
    ) -> dict[str, Node]:
        """`start` after each flow has moved its amount, given as a coefficient and a quantity.

        Flows with the same quantity share one multiply-add: `gamma * E` and `mu * E` both leave E.
        """
        terms: dict[str, dict[Node, Node]] = {name: {} for name in self.initial}
        partial = []
        for flow, (coefficient, quantity) in zip(self.flows, amounts, strict=True):
            for end in flow.ends:
                if end.picks or end.summed:
                    partial.append((end, coefficient * quantity))
                else:
                    sums = terms[end.name]
                    sums[quantity] = sums.get(quantity, ZERO) + coefficient * end.sign
        new = dict(start)
        for name, sums in terms.items():
            # Products of several compartments are ready last, so they are added last.
            for quantity in sorted(sums, key=lambda node: bool(node.args)):
                new[name] = apply("fused", sums[quantity], quantity, new[name])
        for end, amount in partial:
            new[end.name] = self._changed(new[end.name], end, amount)
        return new

    def after_events(
        self, state: Mapping[str, Node], now: Node, others: Mapping[str, Node]
    ) -> dict[str, Node]:
        """`state` after the events whose time is `now`, one after the other."""
        new = dict(state)
        for event in self.events:
            (wanted,) = substitute([event.size], {**new, **others, "t": now})
            amount, source = wanted, event.ends[0]
            if source.sign < 0:
                there = apply("maximum", pick(new[source.name], source.picks), 0)
                total = fold("add", wanted, source.summed)  # several targets share what there is
                share = there * (wanted / total) if source.summed else there
                amount = apply("where", apply("gt", total, there), share, wanted)
            # An amount below 0 makes the point invalid.
            amount = apply("where", apply("ge", wanted, 0), amount, np.nan)
            amount = apply("where", apply("eq", event.time, now), amount, 0)
            for end in event.ends:
                new[end.name] = self._changed(new[end.name], end, amount)
        return new

    def _changed(self, whole: Node, end: Side, amount: Node) -> Node:
        part = fold("add", amount, end.summed) * end.sign
        return added(whole, part, self.dims[end.name], end.picks)

    def with_changes(self, study: Study, changes: Mapping[str, str]) -> "System":
        """The system in which, from `CHANGE_TIME` on, these names take the value of a formula.

        A single value has none: the kernel is given its new one, under `changed_name`.
        """
        if not changes:
            return self
        later, shapes = apply("ge", symbol("t"), symbol(CHANGE_TIME)), study.model.shapes
        values = {}
        for name, text in changes.items():
            new = symbol(changed_name(name))
            if text:
                new = from_tree(shapes.parse(text, start=study.start), self.named, shapes)
            values[name] = apply("where", later, new, self.symbol(name))
            if name in self.dated:
                slope = slope_name(name)
                values[slope] = apply("where", later, ZERO, self.symbol(slope))

        def changed(flow: Flow) -> Flow:
            size, time = substitute([flow.size, flow.time], values)
            return replace(flow, size=size, time=self._changed_time(flow.time, time))

        delayed = dict(self.delayed)
        for cell in self.delays_using(changes):
            offset = apply("where", later, symbol(offset_name(cell)), ZERO)
            delayed[cell] = substitute([delayed[cell]], values)[0] + offset
        return replace(
            self,
            flows=[changed(flow) for flow in self.flows],
            events=[changed(event) for event in self.events],
            delayed=delayed,
            # An input's formula may go on using a parameter's old value.
            replaced=frozenset(() if any(changes.values()) else changes),
        )

    def delays_using(self, names: Collection[str]) -> list[str]:
        return [cell for cell, node in self.delayed.items() if not node.symbols.isdisjoint(names)]

    @staticmethod
    def _changed_time(old: Node, changing: Node) -> Node:
        """An event that has happened stays. One that is to come moves, but not into the past."""
        if old is changing:
            return old
        change = symbol(CHANGE_TIME)
        (new,) = substitute([changing], {"t": change})
        return apply("where", apply("lt", old, change), old, apply("maximum", new, change))


def symbols_of(nodes: Sequence[Node]) -> frozenset[str]:
    return frozenset().union(*(node.symbols for node in nodes))
