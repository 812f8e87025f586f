"""A region's posterior draws, as the analyses that start from them see them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episweep.errors import InputError, listing
from episweep.kernels.chance import is_of_chance
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.messages import log
from episweep.regions.observations import TOO_NARROW
from episweep.storage.analyses import basis, saved_draws
from episweep.storage.manifest import digest
from episweep.storage.reader import Cube, Reader
from episweep.study.arrays import Floats
from episweep.study.model import Model
from episweep.study.schema import Study, require_data
from episweep.study.writing import flow_text

CREDIBLE = (0.025, 0.5, 0.975)
LOG_DENSITY = "_lp"  # beside the names of the model, none of which starts so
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

    def points(self, size: int | None = None) -> dict[str, Floats]:
        """Every parameter at the most probable draw, and then at `size` draws from all chains."""
        order = np.arange(self.count)[:size]
        chosen = np.concatenate([[self[LOG_DENSITY].T.argmax()], order])
        points = self.cube.lattice.points(np.zeros(len(chosen), np.int64))
        names = (name for name in self.about["names"] if name in points or is_of_chance(name))
        return points | {name: self[name].T.ravel()[chosen] for name in names}

    def sample(self, size: int | None = None) -> dict[str, Floats]:
        """As `points`, without the most probable draw in front."""
        return {name: values[1:] for name, values in self.points(size).items()}

    def by_chain(self, values: Floats) -> Floats:
        """From [..., draw] in the order of `sample`, to [chain, draw, ...]."""
        return np.asarray(values, float).reshape(*values.shape[:-1], -1, len(self.values)).T

    def outcome(self, name: str) -> Floats:
        """Any quantity that `query` knows, at every draw."""
        model = self.cube.study.model
        stale = name in model.derived and self.about.get("infected") != model.infected
        if name in self.about["names"] and not stale and name not in latest_names(model):
            return self[name].ravel()
        return np.broadcast_to(self.at_horizon()[name], self.count)

    def at_horizon(self) -> Namespace:
        """The model at the horizon, at every draw."""
        return self.cube.kernel().at_horizon(self.sample())


def latest_names(model: Model) -> list[str]:
    """A posterior's rows for the last fitted day: Rt, and whether it is above 1."""
    taken = {*model.parameters, *model.outcomes}
    return [name for name in ("Rt", "growing") if model.has_rt and name not in taken]


def latest_rt(kernel: Kernel, points: Mapping[str, Floats]) -> Floats:
    """As the horizon of a shorter run, so that no other day is worked out."""
    end = kernel.to_last_fitted_day().at_horizon(points)
    return np.broadcast_to(end["Rt"], len(end["error"]))


def kept_draws(reader: Reader, cubes: Sequence[Cube]) -> dict[str, Draws]:
    """For those of `cubes` whose posterior the store holds, for today's bounds and priors."""
    saved, found = reader.saved("posterior"), {}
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
    return digest([basis(manifest, "posterior", code) for code in manifest.layouts])[:16]


def require_likelihood(study: Study, what: str, levels: Collection[str]) -> None:
    """`levels` are the observables that are no running totals."""
    require_data(study, what)
    if study.loss.is_likelihood:
        return
    series = "".join(
        f"\n    {flow_text(name)}: {{distribution: negative-binomial, dispersion: 1 / phi_inv"
        + ("}" if name in levels else ", values: new}")
        for name in study.observables
    )
    keep = "\nkeep: 99.99%CI" if study.keep else ""
    raise InputError(
        f"{what} needs a likelihood, and the loss {study.loss.name} is none. Put these lines in "
        "place of the study's own, keeping its other parameters, and run it into a new store:\n"
        f"loss:\n  name: likelihood\n  observables:{series}\nepsilons: [95%CI]{keep}\n"
        "parameters:\n  phi_inv: {from: 0.001, to: 2, points: 12, scale: log}"
    )


def warn_of_totals(reader: Reader) -> None:
    for name in reader.study.observables:
        if name not in reader.levels and not reader.study.loss.of_new_counts(name):
            log.warning("%s", TOO_NARROW.format(name))


def required_draws(reader: Reader, cubes: Sequence[Cube], *others: object) -> list[Draws]:
    """`others` are the arguments that choose an accepted set, and so must be unset."""
    require_likelihood(reader.study, "A posterior", reader.levels)
    if any(other is not None and other is not False for other in others):
        raise InputError(
            "A posterior takes the place of `epsilon`, `where` and `refined`. Leave them out."
        )
    found = kept_draws(reader, cubes)
    lacking = [cube.code for cube in cubes if cube.code not in found]
    if lacking:
        raise InputError(
            f"The store has no posterior of {listing(lacking)} for its present bounds and priors. "
            "Run `episweep posterior` first."
        )
    failed = [code for code, draws in found.items() if not draws.about["converged"]]
    if failed:
        log.warning(
            "%s: the posterior did not converge, so these ranges are not sound.", listing(failed)
        )
    return list(found.values())
