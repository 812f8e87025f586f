"""A region's posterior draws, as a store keeps them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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


@dataclass(frozen=True, eq=False)
class Draws:
    cube: Cube
    values: Floats  # [chain, draw, name]
    about: dict[str, Any]  # what `docs/store.md` lists under `rows`

    def __post_init__(self) -> None:
        """Whatever runs the draws again takes the step that they were sampled with."""
        cube = replace(self.cube, steps_per_day=self.about.get("steps_per_day"))
        object.__setattr__(self, "cube", cube)

    def __getitem__(self, name: str) -> Floats:
        return self.values[:, :, self.about["names"].index(name)]

    @property
    def count(self) -> int:
        return self.values[..., 0].size

    @property
    def is_joint(self) -> bool:
        """Whether it was fitted together with other regions, which a whole never is."""
        return bool(self.cube.study.joining) and not self.about.get("alone")

    @property
    def shared(self) -> Collection[str]:
        """The names whose draws it has in common with those regions."""
        return self.cube.lattice.shared if self.is_joint else ()

    @cached_property
    def ensemble(self) -> Ensemble:
        """All the draws, taken from the chains in turn, so that the first few stand for all."""
        points = self.cube.lattice.points(np.zeros(1, np.int64))
        points = {name: value.repeat(self.count) for name, value in points.items()}
        for name in self.about["names"]:
            if name in points or name == LOG_DENSITY or is_of_chance(name):
                points[name] = self[name].T.ravel()
        whole = Ensemble.ranked(self.cube.kernel(), "posterior", points)
        effective = [x for name, x in self.about["effective_draws"].items() if name in points]
        return replace(whole, effective=min(effective, default=self.count))

    def by_chain(self, values: Floats) -> Floats:
        """From [..., draw] in the order of `ensemble`, to [chain, draw, ...]."""
        return np.asarray(values, float).reshape(*values.shape[:-1], -1, len(self.values)).T


def latest_names(model: Model) -> list[str]:
    """A posterior's rows for the last fitted day: Rt, and whether it is above 1."""
    taken = {*model.parameters, *model.outcomes}
    return [name for name in ("Rt", "growing") if model.has_rt and name not in taken]


def latest_rt(kernel: Kernel, points: Mapping[str, Floats]) -> Floats:
    """As the horizon of a shorter run, so that no other day is worked out."""
    end = kernel.to_last_fitted_day().at_horizon(points)
    return np.broadcast_to(end["Rt"], len(end["error"]))


def load_draws(reader: Reader, cubes: Sequence[Cube]) -> dict[str, Draws]:
    """For those of `cubes` whose posterior the store holds, for today's bounds and priors."""
    saved = reader.saved("posterior")
    found = {}
    if reader.study.joining:  # draws belong together only if one run gave them all
        runs = [saved.get(code, {}) for code in reader.manifest.layouts]
        if {(x.get("joint"), x.get("seed")) for x in runs} != {
            (joint_basis(reader), runs[0].get("seed"))
        }:
            return {}
    for cube in (cube for cube in cubes if cube.code in saved):
        values = saved_draws(reader.files, cube.code, saved[cube.code])
        if values is not None:
            found[cube.code] = Draws(cube, values, saved[cube.code])
    return found


def joint_basis(reader: Reader) -> str:
    """A digest of all that the posterior of regions that are fitted together depends on."""
    manifest = reader.manifest
    bases = [basis(manifest, "posterior", code) for code in manifest.layouts]
    groups = fitted_together(reader.study, list(manifest.layouts), reader.totals)
    return digest([*bases, *groups[1:]])[:16]


def warn_of_totals(reader: Reader) -> None:
    for name in reader.study.observables:
        if name not in reader.levels and not reader.study.loss.of_new_counts(name):
            log.warning("%s", TOO_NARROW.format(name))
