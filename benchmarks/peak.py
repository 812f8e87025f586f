"""A kernel's multiply-adds a second, as a share of the most that the processor is seen to do."""

import ctypes
from functools import cache, partial

from benchmarks.measure import line, seconds
from benchmarks.peers import c as c_peer
from episweep.kernels.llvm.processor import HARDWARE_WIDTH
from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.graph import constant, postorder
from episweep.kernels.symbolic.step import amounts_over, take_step

CHAINS = 12  # as in peak.c
_NO_PRODUCTS = {constant(-1), constant(1), constant(2)}  # as factors, these only add or subtract


@cache
def _chains():
    function = c_peer.compiled("peak")
    function.argtypes = [ctypes.c_int64, ctypes.c_double, ctypes.c_double]
    return function


def multiply_adds(kernel):
    """Of one trajectory: the products in the solver's steps that depend on the state.

    A product without a sum takes the same unit, and so counts. Additions, divisions, the loss,
    the outcomes and the checks count for nothing.
    """
    system, scheme = kernel.system, kernel.study.scheme
    ranks = dict.fromkeys(system.state, algebra.STATE)
    state = {name: system.symbol(name) for name in system.initial}

    def amounts(span):
        return amounts_over(system.rates, span * scheme.step_length, ranks)

    count = 0
    for node in postorder(take_step(system, scheme, state, amounts, lambda *_: {}).end.values()):
        if node.symbols.isdisjoint(state):
            continue
        if node.op == "mix":
            count += node.size * node.detail[0][1]
        elif node.op in ("mul", "fused") and _NO_PRODUCTS.isdisjoint(node.args):
            count += node.size
    return count * scheme.steps_per_day * kernel.study.horizon


def share_of_peak(case, rounds=9):
    """Both take turns and run for about as long. Each is judged by its best round."""
    if not c_peer.has_compiler():
        return
    work = multiply_adds(case.kernel) * case.answer.shape[-1]
    turns = work // (CHAINS * HARDWARE_WIDTH)
    contenders = case.ours, partial(_chains(), turns, 0.5, 1.0)
    own, peak = map(min, zip(*(map(seconds, contenders) for _ in range(rounds)), strict=True))
    line("billion multiply-adds a second, the processor's peak", work / peak / 1e9, "")
    line("episweep's share of that", 100 * peak / own, "%", aim="aim: 60, unless 3 × JAX")
