"""How hard the samplers try, and what decides that they are done."""

from collections.abc import Callable
from typing import NamedTuple

from episweep.inference.density.posterior import Density
from episweep.inference.samplers import warm_up
from episweep.inference.samplers.gathering import Gathered, gather
from episweep.inference.samplers.samples import Sample

# It turns a sample into what is wanted of each region, with the verdict on that.
Judge = Callable[[Density, Sample, list[int]], list[Gathered]]


class Effort(NamedTuple):
    judge: Judge
    replicates: int  # of SMC
    particles: int  # in each of those
    chains: int  # Hamiltonian ones
    draws: int  # of each chain
    moves: tuple[int, ...]  # of each round, until one has converged
    parts: int  # of each round, so that progress shows
    schedule: warm_up.Schedule
    is_thorough: bool  # every parameter must converge, and the evidence is wanted


# A first round that falls short mostly does so narrowly.
THOROUGH = Effort(
    gather,
    replicates=4,
    particles=2000,
    chains=32,
    draws=250,
    moves=(250, 100, 200, 500, 1000, 2000, 4000),
    parts=5,
    schedule=warm_up.THOROUGH,
    is_thorough=True,
)


def just_enough_for(judge: Judge) -> Effort:
    """Return an effort that suits forecasts.

    A backtest needs thousands of posteriors, and a forecast converges long before a walk's sd.

    A move costs mostly NumPy's overhead, so more chains are nearly free.
    """
    return Effort(
        judge,
        replicates=2,
        particles=1000,
        chains=64,
        draws=30,
        moves=(30, 60, 120, 240, 480),
        parts=1,
        schedule=warm_up.Schedule((8, 12), 10, jumps=False),
        is_thorough=False,
    )
