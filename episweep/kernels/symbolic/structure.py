"""What a model shows without compiling it: which axes share a trajectory, and the cost."""

import math

from episweep.kernels.symbolic.graph import ZERO, Node, postorder, rewrite
from episweep.kernels.symbolic.solvers import scheme
from episweep.kernels.symbolic.switches import held_at
from episweep.kernels.symbolic.system import System, slope_name, symbols_of
from episweep.study.model.keys import Delay
from episweep.study.schema import Study
from episweep.study.space.lattice import Lattice

_MOST_INNER = 4096  # a shard spans the inner axes, so they must leave room for trajectories
_MOST_TERMS = 200
_DRAW = 300  # operations
_USUAL_REACH = 100  # days, of a delay whose mean is a parameter


def inner_axes(system: System, lattice: Lattice) -> tuple[str, ...]:
    """Return the swept parameters that only enter `observe`: one integration serves all their
    values."""
    if system.stochastic:  # each point has epidemics of its own, or they would count several times
        return ()
    # A kernel writes a sum out term by term, if an inner parameter is inside it.
    scored = postorder([*system.observables.values(), *system.spreads.values()])
    needed = symbols_of([*system.trajectory, *filter(_is_long_sum, scored)])
    inner = [name for name in lattice.axes if name not in needed]
    while math.prod(len(lattice.axes[name]) for name in inner) > _MOST_INNER:
        inner.pop(0)
    return tuple(inner)


def _is_long_sum(node: Node) -> bool:
    if node.op in ("fold", "mix"):
        return node.args[0].size // node.size > _MOST_TERMS
    return node.op in ("gather", "segments")


def is_small(system: System) -> bool:
    """Whether the state is a few single numbers, which can stay in registers."""
    arrays = any(system.dims[name] for name in system.initial)
    return len(system.initial) <= 8 and not arrays and not system.delayed


def varies_within_days(system: System) -> bool:
    """Tell whether the model has a formula of time, beside plain switches and dated inputs."""
    slopes = set(map(slope_name, system.dated))

    def without_slope(node: Node) -> Node:
        return ZERO if node.op == "mul" and node.args[0].value in slopes else node

    held = held_at(system.acting, system.moving, ZERO)
    return bool(system.switches.curves) or "t" in symbols_of(rewrite(held, without_slope))


def _work(node: Node) -> int:
    if node.op == "segments":
        return max(node.args[0].size, node.args[1].size)
    return node.size * node.detail[0][1] if node.op == "mix" else node.size


def operations_per_stage(system: System) -> int:
    """Return a rough count for one evaluation of all the rates, and their moves."""
    rates = sum(rate.size for rate in system.rates)
    stage = sum(map(_work, postorder(system.rates))) + 2 * rates
    if system.stochastic:
        routes = sum(flow.routes.weights.size for flow in system.flows if flow.routes)
        stage += _DRAW * (rates + routes // 10)  # most routes have nobody to send
    return stage


def operations_per_trajectory(study: Study, system: System) -> int:
    """Return a rough count, which keeps shards of a costly model short."""
    stage = operations_per_stage(system)
    stages = len(scheme(study.scheme).stages) * (study.particles or 1)
    days = [min(study.horizon, _reach(delay)) for delay in study.model.delays.values()]
    lags = sum(days) * study.scheme.steps_per_day
    return int((stage * stages + 2 * lags) * study.horizon * study.scheme.steps_per_day)


def _reach(delay: Delay) -> float:
    """Return roughly how many days a delay looks back."""
    if not (delay.scale and delay.shape):
        return _USUAL_REACH
    mode = float((delay.shape / delay.power) ** (1 / delay.power))
    return sum(delay.scale) * max(5, mode)
