"""How much work a kernel keeps in flight: enough to fill the pipelines, and not the registers.

The processor is imported late, as a query needs no LLVM.
"""

import math

from episweep.kernels.symbolic.graph import postorder
from episweep.kernels.symbolic.solvers import scheme
from episweep.kernels.symbolic.structure import is_small
from episweep.kernels.symbolic.system import System
from episweep.study.schema import Study

_MANY_TRAJECTORIES = 100_000


def block_width(system: System) -> int:
    """Trajectories in a block: two hardware vectors, so that neither waits on its last result.

    It takes four to hide a division by the state. With strata there is enough independent work,
    and more lanes would overflow the nearest cache. But a sparse product reads a weight and a
    position for each term, which more lanes share.
    """
    from episweep.kernels.llvm.processor import HARDWARE_WIDTH

    if system.indices and not system.stochastic:
        return 16
    if any(system.dims[name] for name in system.initial):
        return max(HARDWARE_WIDTH, 8)
    waits = _divides_by_state(system) and is_small(system) and len(system.state) <= 5
    return HARDWARE_WIDTH * (4 if waits else 2)


def _divides_by_state(system: System) -> bool:
    divisors = (node.args[1] for node in postorder(system.rates) if node.op == "div")
    return any(not node.symbols.isdisjoint(system.state) for node in divisors)


def sweep_width(study: Study, system: System, trajectories: int) -> int:
    """Return the width for sweeping a lattice of so many trajectories.

    Each stage of a step waits for the one before. In a tiny model, a third vector fills those gaps.
    It doubles the time to compile, which is not repaid on a small lattice, or by a likelihood.
    """
    from episweep.kernels.llvm.processor import HARDWARE_WIDTH

    is_tiny = is_small(system) and len(system.state) <= 3 and not system.stochastic
    has_gaps = is_tiny and len(scheme(study.scheme).stages) > 1 and not _divides_by_state(system)
    repays = trajectories >= _MANY_TRAJECTORIES and not study.loss.is_likelihood
    if has_gaps and repays and HARDWARE_WIDTH == 4:
        return 3 * HARDWARE_WIDTH
    return block_width(system)


def inner_together(count: int, width: int, series: int) -> int:
    """Return how many of `count` inner values have room for their sums, in passes of equal size."""
    from episweep.kernels.llvm.processor import HARDWARE_WIDTH, REGISTERS

    room = (REGISTERS * 5 // 8) // (width // HARDWARE_WIDTH * series)
    passes = math.ceil(count / max(min(room, 5), 1))
    return math.ceil(count / passes)


def rows_together() -> int:
    """Rows of a matrix at a time: eight sums in flight, so that none waits for its last term."""
    from episweep.kernels.llvm.processor import HARDWARE_WIDTH

    return min(HARDWARE_WIDTH, 8)
