"""A region's posterior draws, as a store saves them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NotRequired, TypedDict

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.messages import log
from episweep.ensembles.ensemble import LOG_DENSITY, Ensemble
from episweep.kernels.chance import is_of_chance
from episweep.kernels.kernel import Kernel
from episweep.regions.observations import TOO_NARROW
from episweep.regions.wholes import fitted_together
from episweep.storage.analyses import basis, saved_draws
from episweep.storage.manifest import digest
from episweep.storage.reader import Cube, Reader
from episweep.study.model.checked import Model

DIVERGED = "_diverged"


class PosteriorRecord(TypedDict):
    """What a store saves with a region's draws. Earlier releases left out the optional keys."""

    names: list[str]  # of the draws' last axis
    effective_draws: dict[str, int]  # for each name that has a row in the table
    converged: bool
    warnings: list[str]
    log_evidence: float | None  # None where no estimate is sound
    seed: NotRequired[int]  # it is added when the draws are saved
    r_hat: NotRequired[dict[str, float | None]]
    divergences: NotRequired[int]
    steps_per_day: NotRequired[int]  # if that differs from the sweep's
    infected: NotRequired[list[str]]  # the compartments that its R0 is for
    joint: NotRequired[str]  # a digest of all the regions that were fitted together
    alone: NotRequired[bool]  # it contains those others, and so was fitted by itself


@dataclass(frozen=True, eq=False)
class Draws:
    """One region's draws, and what is known of how they were sampled."""

    cube: Cube
    values: Floats  # [chain, draw, name]
    record: PosteriorRecord

    def __post_init__(self) -> None:
        """Whatever runs the draws again takes the step that they were sampled with."""
        cube = replace(self.cube, steps_per_day=self.record.get("steps_per_day"))
        object.__setattr__(self, "cube", cube)

    def __getitem__(self, name: str) -> Floats:
        return self.values[:, :, self.record["names"].index(name)]

    @property
    def count(self) -> int:
        return self.values[..., 0].size

    @property
    def is_joint(self) -> bool:
        """Whether it was fitted together with other regions, which their total never is."""
        return bool(self.cube.study.joining) and not self.record.get("alone")

    @property
    def shared(self) -> Collection[str]:
        """The names whose draws it has in common with those regions."""
        return self.cube.lattice.shared if self.is_joint else ()

    @cached_property
    def ensemble(self) -> Ensemble:
        """All the draws, taken from the chains in turn, so that the first few stand for all."""
        points = self.cube.lattice.points(np.zeros(1, np.int64))
        points = {name: value.repeat(self.count) for name, value in points.items()}
        for name in self.record["names"]:
            if name in points or name == LOG_DENSITY or is_of_chance(name):
                points[name] = self[name].T.ravel()
        if self.cube.study.needs_posterior:
            points[LOG_DENSITY] = _closeness_to_centre(points, self.cube.lattice.swept)
        ensemble = Ensemble.ranked(self.cube.kernel(), "posterior", points)
        effective = [x for name, x in self.record["effective_draws"].items() if name in points]
        return replace(ensemble, effective=min(effective, default=self.count))

    def by_chain(self, values: Floats) -> Floats:
        """Rearrange values from [..., draw] in the order of `ensemble`, to [chain, draw, ...]."""
        return np.asarray(values, float).reshape(*values.shape[:-1], -1, len(self.values)).T


def _closeness_to_centre(points: Mapping[str, Floats], names: Sequence[str]) -> Floats:
    """Rank draws by the distance of their parameters' ranks from the medians.

    Among many unknowns, the draw of the highest density is a freak that follows the noise.
    """
    distances = np.zeros(len(points[LOG_DENSITY]))
    for name in names:
        ranks = np.argsort(np.argsort(points[name], kind="stable"))
        distances += (ranks / len(ranks) - 0.5) ** 2
    return -distances


def latest_names(model: Model) -> list[str]:
    """Return a posterior's rows for the last fitted day: Rt, and whether it is above 1."""
    taken = {*model.parameters, *model.outcomes}
    return [name for name in ("Rt", "growing") if model.has_rt and name not in taken]


def latest_rt(kernel: Kernel, points: Mapping[str, Floats]) -> Floats:
    """Return Rt on the last fitted day.

    It is the horizon of a shorter run, so no other day is worked out.
    """
    end = kernel.to_last_fitted_day().at_horizon(points)
    return np.broadcast_to(end["Rt"], len(end["error"]))


def load_draws(reader: Reader, cubes: Sequence[Cube]) -> dict[str, Draws]:
    """Return the draws of those regions that have a posterior for the present bounds and priors."""
    saved = reader.saved("posterior")
    draws = {}
    if reader.study.joining:  # draws belong together only if one run gave them all
        runs = [saved.get(code, {}) for code in reader.manifest.layouts]
        stamps = {(run.get("joint"), run.get("seed")) for run in runs}
        expected = (joint_basis(reader), runs[0].get("seed"))
        if stamps != {expected}:
            return {}
    for cube in (cube for cube in cubes if cube.code in saved):
        values = saved_draws(reader.files, cube.code, saved[cube.code])
        if values is not None:
            draws[cube.code] = Draws(cube, values, saved[cube.code])
    return draws


def joint_basis(reader: Reader) -> str:
    """Return a digest of all that the posterior of regions that are fitted together depends on."""
    manifest = reader.manifest
    bases = [basis(manifest, "posterior", code) for code in manifest.layouts]
    groups = fitted_together(reader.study, list(manifest.layouts), reader.totals)
    return digest([*bases, *groups[1:]])[:16]


def warn_of_totals(reader: Reader) -> None:
    for name in reader.study.observables:
        if name not in reader.levels and not reader.study.loss.of_new_counts(name):
            log.warning("%s", TOO_NARROW.format(name))
