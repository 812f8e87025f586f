"""The part of a kernel that works out a gamma delay's weights, which may differ between lanes.

`symbolic/delays.gamma_weights` is the same in NumPy, and explains the rule.
"""

from typing import NamedTuple

import numpy as np

from episweep.core import limits
from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.losses.likelihoods import ln_gamma
from episweep.kernels.symbolic.delays import NARROWEST, TAIL_EXPONENT
from episweep.kernels.symbolic.graph import ONE, ZERO, Node, apply


class GammaWeights(NamedTuple):
    """A block's weights. They are in `history`, and have still to be multiplied by `scale`."""

    lags: str  # how many there are
    nearest: Node  # the weight of a delay of 0
    scale: Node


def write_weights(
    code: SourceWriter, mean: Node, sd: Node, offset: float, slot: str, room: str
) -> GammaWeights:
    """Write the weights of delays of `offset`, `offset` + 1, … steps.

    `mean` and `sd` are in steps too.

    The first `room` weights are stored, each at `slot` with its `lag`.
    """
    width = apply("higher", sd, NARROWEST)
    rate = mean / (width * width)
    shape = (mean / width) * (mean / width)
    normal_tail = width * (2 * TAIL_EXPONENT) ** 0.5
    exponential_tail = (ONE / rate) * TAIL_EXPONENT
    reach = mean + normal_tail + exponential_tail + 1
    positive = apply("both", apply("gt", mean, 0), apply("gt", sd, 0))
    valid = apply("both", positive, apply("le", reach, limits.DELAY_STEPS))
    reach = apply("where", valid, reach, 0)
    log_factor = shape * apply("log", rate) - ln_gamma(shape)

    lags = code.define(f"0 - whole(earliest({code.value(ZERO - reach)}))")
    total = code.variable(ZERO)
    with code.block(f"for lag in rolled({lags})"):
        index = code.read("float(lag)")
        delay = index + offset
        density = apply("exp", (shape - 1) * apply("log", delay) - rate * delay + log_factor)
        # Each lane stops at its own reach, so that its neighbours change no result.
        weight = code.value(apply("where", apply("le", index + 1, reach), density, 0))
        code.line(f"{total} = add({total}, {weight})")
        with code.block(f"if lag < {room}"):
            code.line(f"store(history, {slot}, {weight})")

    mass = code.read(total)
    within_a_step = apply("exp", log_factor) / shape
    nearest = apply("lower", apply("higher", ONE - mass, 0), within_a_step)
    scale = apply("where", valid, ONE / (mass + nearest), np.nan)
    return GammaWeights(code.define(f"min({lags}, {room})"), nearest, scale)
