"""Which random numbers a lane of a stochastic kernel gets."""

from episweep.kernels.codegen.clock import STEP
from episweep.kernels.symbolic.channels import MOMENT, STREAM
from episweep.kernels.symbolic.graph import ZERO, Node, apply, symbol
from episweep.kernels.symbolic.solvers import State

KEY = "_key"  # a made-up parameter: a hash of the seed, the region, the point and the run
PARTICLE = "_particle"  # its place among a filter's particles on this day; 0 without a filter


def keys_of_draws(piece: Node) -> dict[str, Node]:
    """Return the keys for that piece of the current step.

    A step that no switch splits is its piece 0.
    """
    return {
        STREAM: apply("hashed", symbol(KEY), symbol(PARTICLE)),
        MOMENT: apply("hashed", apply("hashed", 0, piece), symbol(STEP)),
    }


def keys_of_turn(number: Node) -> State:
    """Return the keys of a continuous chain's turn, which has that number among all its turns."""
    return keys_of_draws(ZERO) | {MOMENT: apply("hashed", 0, number)}
