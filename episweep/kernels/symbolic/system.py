"""A model as expression graphs, with every `let` written out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from episweep.core import limits
from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.kernels.symbolic.algebra import cells, split_array
from episweep.kernels.symbolic.from_syntax import from_tree, sized, sized_picks, square_of
from episweep.kernels.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    NodeDims,
    NodePicks,
    added,
    apply,
    fold,
    pick,
    postorder,
    substitute,
    symbol,
)
from episweep.kernels.symbolic.matrices import pair_indices
from episweep.kernels.symbolic.routes import Routes
from episweep.kernels.symbolic.solvers import INSIDE
from episweep.kernels.symbolic.switches import Switches
from episweep.study.model.checked import Model
from episweep.study.model.keys import Event, OutcomeKind, Transfer
from episweep.study.schema import Study

# For each time of change in turn, the names that change and their formulas. A single value has no
# formula: the kernel is given its new one, under `changed_name`.
ChangedFormulas = tuple[tuple[tuple[str, str], ...], ...]

_SYSTEMS: dict[str, "System"] = {}


def change_time(step: int) -> str:
    return f"_change_time_{step}"


def changed_name(parameter: str, step: int) -> str:
    return f"_changed_{step}_{parameter}"


def slope_name(dated: str) -> str:
    """Within a day, a dated input is its own symbol plus this one times t."""
    return f"_slope_{dated}"


@dataclass(frozen=True)
class Side:
    name: str
    picks: NodePicks
    summed: NodeDims  # the flow's dimensions that this end lacks
    sign: int


@dataclass(frozen=True)
class Flow:
    """A transition and its rate, or an event and its amount."""

    ends: tuple[Side, ...]
    size: Node
    time: Node = ZERO  # of an event
    routes: Routes | None = None  # where its people go, if it is the departures of a move

    @classmethod
    def of(cls, model: Model, move: Transfer, size: Node, time: Node = ZERO) -> "Flow":
        dims = model.ends(move)[2]
        ends = []
        for end, sign in model.sides(move):
            lacking = [dim for dim in dims if dim not in end.dims]
            picks = sized_picks(end.picks, model.shapes)
            ends.append(Side(end.name, picks, sized(lacking, model.shapes), sign))
        return cls(tuple(ends), size, time)

    @property
    def source(self) -> Side | None:
        return self.ends[0] if self.ends[0].sign < 0 else None


@dataclass(frozen=True)
class System:
    initial: dict[str, Node]
    flows: list[Flow]
    events: list[Flow]
    reactions: list[Flow]  # events at the end of every day, whose amount may be 0
    delayed: dict[str, Node]  # what each delay, or each stratum of one, is a delay of
    moments: dict[str, tuple[Node, Node]]  # the mean and the sd, of those that are gamma delays
    accrued: dict[str, Node]  # the running totals, times a factor that changes, that each adds up
    observables: dict[str, Node]  # also what is projected
    outcomes: dict[str, tuple[OutcomeKind, Node]]
    allowed: Node
    spreads: dict[str, Node]  # each likelihood's dispersion, sd or trials
    dims: dict[str, NodeDims]  # of the compartments, the parameters and the inputs, as declared
    inputs: list[str]  # those that are constant
    indices: dict[str, Floats]  # the positions that describe the sparse ones
    dated: list[str]  # the symbols of the others, which hold for a day
    walks: dict[str, int]  # the days for which each value holds
    named: dict[str, Node]
    stochastic: bool  # the compartments hold whole people, who move by chance
    is_continuous_chain: bool  # and not in steps that are part of the model
    replaced: tuple[frozenset[str], ...] = ()  # the parameters that end at each `change_time`

    @classmethod
    def of(cls, study: Study) -> "System":
        """Return the study's equations. All its regions share them."""
        written = study.model_dump(include={"model", "constraints", "start"})
        walks = {name: walk.days for name, walk in study.walks.items()}
        chance = bool(study.stochastic), study.is_continuous_chain
        fitted = study.fitted_observables, study.spreads_by_observable
        key = repr((written, fitted, study.projected, walks, chance))
        if key not in _SYSTEMS:
            _SYSTEMS[key] = cls._built(study)
        return _SYSTEMS[key]

    @classmethod
    def _built(cls, study: Study) -> "System":
        model = study.model
        shapes = study.model.shapes
        dims = {
            n: sized(shapes.dims(n), shapes)
            for n in (*model.compartments, *model.parameters, *model.inputs, *model.accrued)
        }
        sloping = [name for name in model.dated if not shapes.is_sparse(name)]
        dims |= {slope_name(name): dims[name] for name in sloping}
        named = {name: symbol(name, strata) for name, strata in dims.items()}
        for name in sloping:  # within a day, a dated input is a straight line
            named[name] = named[name] + named[slope_name(name)] * symbol("t")
        places = {}
        for name in model.delays:  # each stratum has its own history
            strata = sized(shapes.dims(name), shapes)
            named[name] = ZERO
            for cell, place in zip(shapes.cells(name), cells(strata), strict=True):
                places[cell] = name, tuple(place.items())
                named[name] = added(named[name], symbol(cell), strata, places[cell][1])

        def graph(text: str) -> Node:
            return from_tree(shapes.parse(text, start=study.start), named, shapes)

        def people(text: str) -> Node:
            return apply("rint", graph(text)) if study.stochastic else graph(text)

        for name, text in model.let.items():
            named[name] = graph(text)
        observables = {name: graph(text) for name, text in model.observe.items()}
        named |= observables

        def event_flow(event: Event) -> Flow:
            time = apply("maximum", graph(event.at), 0) if event.at else symbol("t")
            return Flow.of(model, event, people(event.moved), time)

        delayed = {}
        moments = {}
        for cell, (name, at) in places.items():
            delay = model.delays[name]
            delayed[cell] = pick(graph(delay.of), at)
            if delay.moments:
                mean, sd = delay.moments
                moments[cell] = pick(graph(mean), at), pick(graph(sd), at)
        allowed = ONE
        for rule in (*model.constraints, *study.constraints):
            allowed = apply("both", allowed, graph(rule))
        initial = {name: people(model.initial[name]) for name in model.compartments}
        # With chance, those who leave are sent along the routes, so arrivals are no flow.
        transitions = model.transitions if study.stochastic else model.flows
        flows = [Flow.of(model, flow, graph(flow.rate)) for flow in transitions]
        for moves in model.moves if study.stochastic else ():
            _, weights = split_array(graph(moves.routes))
            routes = Routes(weights, square_of(shapes.dims_of(moves.by), shapes))
            for leaving in map(moves.departures, moves.of):
                flows.append(replace(Flow.of(model, leaving, graph(leaving.rate)), routes=routes))
        accrued = {name: graph(text) for name, text in model.accrued.items()}
        series = {name: graph(name) for name in (*study.fitted_observables, study.projected)}
        outcomes = {name: (x.kind, graph(x.expression)) for name, x in model.outcomes.items()}
        spreads = {name: graph(text) for name, text in study.spreads_by_observable.items()}
        constant_inputs = [name for name in model.inputs if name not in model.dated]
        dated = [part for name in model.dated for part in (name, slope_name(name)) if part in dims]
        indices = {}
        for stratum, pattern in shapes.patterns.items():
            for node, values in pair_indices(stratum, pattern).items():
                indices[node.value] = values
                dims[node.value] = node.dims
        walks = {name: study.walks[name].days for name in model.walks}
        system = cls(
            initial=initial,
            flows=flows,
            events=[event_flow(event) for event in model.events if event.at],
            reactions=list(map(event_flow, model.reactions)),
            delayed=delayed,
            moments=moments,
            accrued=accrued,
            observables=observables | series,
            outcomes=outcomes,
            allowed=allowed,
            spreads=spreads,
            dims=dims,
            inputs=constant_inputs,
            indices=indices,
            dated=dated,
            walks=walks,
            named=named,
            stochastic=bool(study.stochastic),
            is_continuous_chain=study.is_continuous_chain,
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
        return [*self.initial, *self.delayed, *self.accrued]

    @property
    def stepped(self) -> dict[str, Node]:
        """The symbols of what a step moves on: the compartments, and the accrued totals."""
        return {name: self.symbol(name) for name in (*self.initial, *self.accrued)}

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
        reactions = (reaction.size for reaction in self.reactions)
        return [*self.rates, *self.delayed.values(), *self.accrued.values(), *events, *reactions]

    @property
    def trajectory(self) -> list[Node]:
        """Everything that is computed once for a trajectory."""
        outcomes = (node for _, node in self.outcomes.values())
        moments = (node for pair in self.moments.values() for node in pair)
        return [*self.initial.values(), *self.acting, *moments, *outcomes]

    @cached_property
    def switches(self) -> Switches:
        times = (event.time for event in self.events)
        roots = [*self.rates, *self.delayed.values(), *self.accrued.values()]
        switches = Switches.of(roots, self.moving, times)
        cuts = [
            time if time in switches.events else self._while_in_force(time)
            for time in switches.times
        ]
        return replace(switches, times=cuts)

    def _while_in_force(self, time: Node) -> Node:
        """A needless cut changes the solver's error, so a new time must not cut the past."""
        for step, names in reversed(list(enumerate(self.replaced))):
            if not time.symbols.isdisjoint(changed_name(name, step) for name in names):
                return apply("maximum", time, symbol(change_time(step)))
        for step, names in enumerate(self.replaced):
            if not time.symbols.isdisjoint(names):
                return apply("minimum", time, symbol(change_time(step)))
        return time

    def moved(
        self, start: Mapping[str, Node], amounts: Sequence[tuple[Node, Node]]
    ) -> dict[str, Node]:
        """`start` after each flow has moved its amount, given as a coefficient and a quantity.

        Flows with the same quantity share one multiply-add: `gamma * E` and `mu * E` both leave E.
        """
        terms: dict[str, dict[Node, Node]] = {name: {} for name in self.initial}
        partial = []
        for place in self._order_of_flows:
            coefficient, quantity = amounts[place]
            for end in self.flows[place].ends:
                if end.picks or end.summed:
                    partial.append((end, coefficient * quantity))
                else:
                    # The sign costs nothing here. On a coefficient, it would take a register.
                    signed = quantity * end.sign
                    sums = terms[end.name]
                    sums[signed] = sums.get(signed, ZERO) + coefficient
        new = dict(start)
        for name, sums in terms.items():
            # Those who stay are one product, which is ready sooner than a multiply-add.
            if leaving := sums.pop(start[name] * -1, None):
                new[name] = (ONE - leaving) * start[name]
            for signed, coefficient in sums.items():
                new[name] = apply("fused", coefficient, signed, new[name])
        for end, amount in partial:
            new[end.name] = self.changed(new[end.name], end, amount)
        return new

    @cached_property
    def _order_of_flows(self) -> list[int]:
        """Products of several compartments are ready last, so they are added last."""
        read = [len(rate.symbols.intersection(self.initial)) for rate in self.rates]
        return sorted(range(len(read)), key=read.__getitem__)

    def after_events(
        self, state: Mapping[str, Node], now: Node, others: Mapping[str, Node]
    ) -> dict[str, Node]:
        """`state` after the events whose time is `now`, one after the other."""
        return self._after(self.events, state, now, others)

    def after_reactions(self) -> dict[str, Node]:
        """Return the compartments after the reactions, from the symbols of the state and `t`."""
        state = {name: self.symbol(name) for name in self.initial}
        return self._after(self.reactions, state, symbol("t"), {})

    def _after(
        self,
        events: Sequence[Flow],
        state: Mapping[str, Node],
        now: Node,
        others: Mapping[str, Node],
    ) -> dict[str, Node]:
        new = dict(state)
        for event in events:
            (wanted,) = substitute([event.size], {**new, **others, "t": now})
            amount = wanted
            if source := event.source:
                there = apply("maximum", pick(new[source.name], source.picks), 0)
                total = fold("add", wanted, source.summed)  # several targets share what there is
                share = there * (wanted / total) if source.summed else there
                share = apply("floor", share) if self.stochastic else share
                amount = apply("where", apply("gt", total, there), share, wanted)
            # An amount below 0 makes the point invalid.
            amount = apply("where", apply("ge", wanted, 0), amount, np.nan)
            amount = apply("where", apply("eq", event.time, now), amount, 0)
            for end in event.ends:
                new[end.name] = self.changed(new[end.name], end, amount)
        return new

    def changed(self, people: Node, end: Side, amount: Node) -> Node:
        """Return a compartment, after `amount` has entered or left it at `end`."""
        part = fold("add", amount, end.summed) * end.sign
        return added(people, part, self.dims[end.name], end.picks)

    def with_changes(self, study: Study, changes: ChangedFormulas) -> "System":
        """Return the system in which, from each `change_time` on, some names take another value."""
        if not changes:
            return self
        shapes = study.model.shapes
        values: dict[str, Node] = {}
        for step, formulas in enumerate(changes):
            later = apply("ge", symbol("t"), symbol(change_time(step)))
            for name, text in formulas:
                new = {name: symbol(changed_name(name, step))}
                if text:
                    new[name] = from_tree(shapes.parse(text, start=study.start), self.named, shapes)
                if slope_name(name) in self.dated:
                    new[slope_name(name)] = ZERO
                for changing, node in new.items():
                    values[changing] = apply(
                        "where", later, node, values.get(changing, self.symbol(changing))
                    )

        def changed(flow: Flow) -> Flow:
            size, time = substitute([flow.size, flow.time], values)
            time = _changed_time(flow.time, time, len(changes))
            return replace(
                flow, size=size, time=time, routes=flow.routes and flow.routes.at(values)
            )

        def with_new_values(nodes: Mapping[str, Node]) -> dict[str, Node]:
            return dict(zip(nodes, substitute(nodes.values(), values), strict=True))

        outcomes = {}
        for name, (kind, node) in self.outcomes.items():
            # A day's results are read just before a change at its end.
            earlier = {"t": symbol("t") - INSIDE}
            read = dict(zip(values, substitute(values.values(), earlier), strict=True))
            outcomes[name] = kind, substitute([node], read)[0]

        # An input's formula may go on using a parameter's old value.
        has_formulas = any(text for formulas in changes for _, text in formulas)
        replaced = tuple(frozenset(dict(formulas)) for formulas in changes)
        return replace(
            self,
            flows=list(map(changed, self.flows)),
            events=list(map(changed, self.events)),
            reactions=list(map(changed, self.reactions)),
            outcomes=outcomes,
            delayed=with_new_values(self.delayed),
            accrued=with_new_values(self.accrued),
            replaced=() if has_formulas else replaced,
        )


def _changed_time(time: Node, changing: Node, steps: int) -> Node:
    """An event that has happened stays. One that is to come moves, but not into the past."""
    for step in range(steps if time is not changing else 0):
        change = symbol(change_time(step))
        (new,) = substitute([changing], {"t": change})
        time = apply("where", apply("lt", time, change), time, apply("maximum", new, change))
    return time


def symbols_of(nodes: Sequence[Node]) -> frozenset[str]:
    return frozenset().union(*(node.symbols for node in nodes))
