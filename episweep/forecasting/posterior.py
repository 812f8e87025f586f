"""The method `posterior`: the predictive distribution of the study's own model."""

import datetime as dt
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from episweep.analysis.draws import require_likelihood
from episweep.checkpoints import Journal, iterate
from episweep.errors import InputError, suggest
from episweep.forecasting.archive import Archive
from episweep.forecasting.history import LEVELS, History, Span
from episweep.forecasting.trajectories import Trajectories
from episweep.inference import brief, convergence, modes
from episweep.inference.gathering import safe_for_draws
from episweep.inference.sampling import checked_density, has_shortened_step, with_step_of_best
from episweep.kernels.kernel import Kernel
from episweep.kernels.step_trial import with_steps
from episweep.parallel import Client, map_in_order
from episweep.progress import Progress
from episweep.study.arrays import Floats
from episweep.study.schema import Study

NAME = "posterior"
PERIODS_NEEDED = 3
_ATTEMPTS = 5
_HIGHEST_R_HAT = 1.05  # of chains so short that independent draws may give 1.02
_JUDGED_DAYS = 7  # whose count must have converged
_STRETCH = 8  # origins, of which each after the first starts from the one before


class Wanted(NamedTuple):
    origin: dt.date  # nothing later is read
    last: dt.date  # that is forecast
    codes: Sequence[str]


@dataclass
class Fits:
    """Of one origin, by region."""

    trajectories: dict[str, Trajectories] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)  # and why
    unsettled: list[str] = field(default_factory=list)

    def add(self, other: "Fits") -> None:
        self.trajectories |= other.trajectories
        self.failed |= other.failed
        self.unsettled += other.unsettled


def check_study(study: Study, name: str) -> None:
    require_likelihood(study, "The method posterior", ())
    if name not in study.observables:
        raise InputError(
            f"The method posterior forecasts what the study fits, and '{name}' is not that. "
            + suggest(name, study.observables)
        )
    if not study.loss.of_new_counts(name):
        raise InputError(
            f"The method posterior forecasts new counts, and the likelihood of {name} is not of "
            "those. Give it `values: new`."
        )


def fits(
    archive: Archive,
    wanted: Sequence[Wanted],
    client: Client | None,
    journal: Journal | None = None,
) -> Iterator[Fits]:
    """For each origin in turn. A task takes one region through a stretch of origins."""
    stretches = [wanted[i : i + _STRETCH] for i in range(0, len(wanted), _STRETCH)]
    groups = [_groups(archive.study, stretch) for stretch in stretches]
    tasks = sum(map(len, groups))
    calls = (call for x in zip(stretches, groups, strict=True) for call in _calls(archive, *x))
    results = map_in_order(_fit_in_turn, calls, client, processes=tasks > 2, journal=journal)
    progress = Progress(max(tasks, 1), doing="Fitting")
    for stretch, own in zip(stretches, groups, strict=True):
        found = [Fits() for _ in stretch]
        for result in islice(results, len(own)):
            for of_origin, more in zip(found, result, strict=True):
                of_origin.add(more)
            progress.tell(1)
        yield from found


def _groups(study: Study, stretch: Sequence[Wanted]) -> list[str | None]:
    """Each region. None stands for all, if they are fitted together, whichever are wanted."""
    return [None] if study.joining else list({code: None for x in stretch for code in x.codes})


class _Problem(NamedTuple):
    """What one origin has to fit."""

    kernels: list[Kernel]
    failed: dict[str, str]  # the regions that cannot be fitted, and why

    def of(self, code: str) -> "_Problem":
        failed = {code: self.failed[code]} if code in self.failed else {}
        return _Problem([kernel for kernel in self.kernels if kernel.region.code == code], failed)


def _calls(
    archive: Archive, stretch: Sequence[Wanted], groups: Sequence[str | None]
) -> Iterator[tuple[list[_Problem], str]]:
    every = [_problem(archive, wanted) for wanted in stretch]
    for code in groups:
        yield (every if code is None else [problem.of(code) for problem in every]), archive.name


def _problem(archive: Archive, wanted: Wanted) -> _Problem:
    if not wanted.codes:
        return _Problem([], {})
    try:
        codes = None if archive.study.joining else wanted.codes
        observations = archive.to_fit(wanted.origin, codes)
    except InputError as error:
        return _Problem([], dict.fromkeys(wanted.codes, str(error)))
    study = observations.study
    horizon = max(study.day(wanted.last), study.day(wanted.origin) + _JUDGED_DAYS)
    study = study.model_copy(update={"horizon": horizon})
    study = study.with_sobol_points(study.sobol_points)
    kernels = [Kernel(study.only(x), x, observations.series[x.code]) for x in observations.regions]
    return _Problem(
        kernels, {x: why for x, why in observations.skipped.items() if x in wanted.codes}
    )


class _Turns(NamedTuple):
    fits: list[Fits]  # of the origins so far
    last_sample: brief.Sample | None


def _fit_in_turn(problems: Sequence[_Problem], name: str) -> list[Fits]:
    def fit_next(turns: _Turns, number: int) -> _Turns:
        kernels, failed = problems[number]
        if kernels and has_shortened_step(kernels):
            kernels = with_step_of_best(kernels, [modes.coarse_valleys(x) for x in kernels])
        new, sample = _fit(kernels, name, turns.last_sample) if kernels else (Fits(), None)
        new.failed |= failed
        return _Turns([*turns.fits, new], sample)

    return iterate(fit_next, _Turns([], None), len(problems)).fits


def _fit(
    kernels: Sequence[Kernel], name: str, earlier: brief.Sample | None
) -> tuple[Fits, brief.Sample | None]:
    """It also gives the sample that the next origin may go on from."""
    density, study = checked_density(kernels), kernels[0].study
    codes = [kernel.region.code for kernel in kernels]
    seed = [study.sampling[1], zlib.crc32(" ".join(codes).encode())]
    why = "no fit of its model stays valid. See with `episweep run` what goes wrong."
    rng, found = np.random.default_rng([*seed, 0]), Fits(failed=dict.fromkeys(codes, why))
    for sample in islice(brief.samples(density, seed, earlier), _ATTEMPTS):
        regions = list(zip(kernels, sample.regions, strict=True))
        valid = np.all([np.isfinite(kernel.at(points).error) for kernel, points in regions], axis=0)
        if valid.mean() < 0.5:
            break
        steps = max(safe_for_draws(kernel, points) for kernel, points in regions)
        if steps > study.scheme.steps_per_day:
            return _fit([with_steps(kernel, steps) for kernel in kernels], name, earlier)
        made = [Trajectories.of(*region, name, study.horizon, rng) for region in regions]
        kept = [replace(each, counts=each.counts[:, valid]) for each in made]
        found = Fits(dict(zip(codes, kept, strict=True)))
        if all(_is_settled(*each, sample.chains) for each in zip(kernels, made, strict=True)):
            return found, sample
        found.unsettled = codes
    return found, None


def _is_settled(kernel: Kernel, trajectories: Trajectories, chains: int) -> bool:
    end = kernel.study.last_fitted(kernel.region)
    coming = trajectories.between([(end, end + dt.timedelta(days=_JUDGED_DAYS))])
    return not convergence.r_hat(coming.reshape(chains, -1)) > _HIGHEST_R_HAT


def about_unsettled(codes: Iterable[str]) -> dict[str, list[str]]:
    """For `messages.by_text`."""
    note = "the posterior did not converge, so that forecast is not sound. Narrow the priors."
    return {code: [note] for code in codes}


@dataclass(frozen=True)
class ByDay:
    history: History
    trajectories: Trajectories

    @property
    def levels(self) -> Floats:
        return LEVELS

    def rises(self, origin: int, spans: Sequence[Span]) -> Floats:
        date = self.history.study.date
        periods = [(date(origin + first), date(origin + last)) for first, last in spans]
        return self.trajectories.quantiles(periods, LEVELS)
