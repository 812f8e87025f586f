"""What each sampler gives, and its verdict on whether that has converged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.errors import listing
from episweep.inference.samplers import convergence

FEWEST_DRAWS = 400
HIGHEST_R_HAT = 1.01
MOST_DIVERGENT = 0.01  # of the draws
_APART = 0.1  # the sd of the replicates' means, in posterior sds
_EVIDENCE_APART = 0.3


class Quality(NamedTuple):
    """How well one quantity has been sampled."""

    effective_draws: float
    r_hat: float
    tail_draws: float  # effective for the ends of an interval

    @classmethod
    def of_chains(cls, draws: Floats) -> "Quality":
        bulk = convergence.bulk_draws(draws)
        return cls(bulk, convergence.r_hat(draws), convergence.tail_draws(draws))

    @property
    def fewest_draws(self) -> float:
        return min(self.effective_draws, self.tail_draws)


@dataclass(frozen=True, eq=False)
class Replicates:
    """Independent runs of sequential Monte Carlo."""

    z: Floats  # [replicate, draw, dimension]
    log_evidence: Floats  # by each replicate
    ancestors: NDArray[np.intp]

    @property
    def diverged(self) -> NDArray[np.bool_]:
        return np.zeros(self.ancestors.shape, bool)

    def of_valid(self, places: Any, shares: Floats) -> Self:
        """Return them with the draws at `places`, which are these `shares` of each replicate's."""
        evidence = self.log_evidence + np.log(shares)
        return replace(
            self, z=self.z[places], log_evidence=evidence, ancestors=self.ancestors[places]
        )

    def quality(self, draws: Floats) -> Quality:
        bulk = convergence.clustered_draws(draws, self.ancestors)
        tails = (convergence.clustered_draws(x, self.ancestors) for x in convergence.tails(draws))
        return Quality(bulk, convergence.r_hat(draws), min(tails))

    def failure(self, draws: Mapping[str, Floats], qualities: Mapping[str, Quality]) -> str | None:
        def falls_short(name: str) -> bool:
            are_apart = convergence.apart(draws[name]) > _APART
            return are_apart or qualities[name].fewest_draws < FEWEST_DRAWS

        names = list(filter(falls_short, draws))
        if not self.log_evidence.std(ddof=1) <= _EVIDENCE_APART:
            names.append("the evidence")
        if not names:
            return None
        return (
            f"independent replicates disagree on {listing(names)}. Do not report it. Fix some "
            "parameters, or narrow their priors."
        )


@dataclass(frozen=True, eq=False)
class MarkovChains:
    """The chains of Hamiltonian Monte Carlo."""

    z: Floats  # [chain, draw, dimension]
    log_evidence: Floats  # one estimate, or none
    diverged: NDArray[np.bool_]
    sds: Sequence[str]  # of the walks and pools

    def of_valid(self, places: Any, shares: Floats) -> Self:
        evidence = self.log_evidence + np.log(shares.mean())
        return replace(
            self, z=self.z[places], log_evidence=evidence, diverged=self.diverged[places]
        )

    def quality(self, draws: Floats) -> Quality:
        return Quality.of_chains(draws)

    def failure(self, draws: Mapping[str, Floats], qualities: Mapping[str, Quality]) -> str | None:
        remedy = "Fix some parameters, or narrow their priors"
        if self.sds:
            remedy = f"Narrow the prior of {listing(self.sds)}, or fix some parameters"
        worst_first = sorted(draws, key=lambda name: -np.nan_to_num(qualities[name].r_hat))
        names = [name for name in worst_first if not is_settled(qualities[name])]
        if names:
            worst = qualities[names[0]]
            return (
                f"its chains disagree on {listing(names)} (R-hat {worst.r_hat:.3f}, "
                f"{worst.fewest_draws:,.0f} effective draws). Do not report it. {remedy}."
            )
        if self.diverged.mean() > MOST_DIVERGENT:
            return (
                f"{self.diverged.mean():.0%} of its draws follow a divergence, so it may lack a "
                f"part where the likelihood is steep. Do not report it. {remedy}, or shorten the "
                "solver's step."
            )
        return None


def is_settled(quality: Quality) -> bool:
    """Tell whether a quantity has converged. One that does not vary has no R-hat, and has."""
    return quality.fewest_draws >= FEWEST_DRAWS and not quality.r_hat > HIGHEST_R_HAT


Sample = Replicates | MarkovChains
