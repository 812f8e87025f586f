"""The method `posterior`: the predictive distribution of the study's own model."""

import datetime as dt
import zlib
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from episweep.checks.needs import require
from episweep.core.arrays import Floats
from episweep.core.errors import InputError, suggest
from episweep.core.parallel import run_here
from episweep.core.progress import Progress
from episweep.ensembles.draws import PosteriorRecord
from episweep.ensembles.ensemble import Ensemble
from episweep.ensembles.predictive import end_of_period
from episweep.forecasting.history import Span
from episweep.forecasting.methods.work import Work
from episweep.forecasting.rounds import Prediction, Predictions, Round
from episweep.inference.density.posterior import Density
from episweep.inference.samplers import convergence, modes
from episweep.inference.samplers.effort import just_enough_for
from episweep.inference.samplers.gathering import Gathered, safe_for_draws
from episweep.inference.samplers.samples import Sample
from episweep.inference.samplers.sampling import checked_density, sampling_job
from episweep.kernels.kernel import Kernel
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.nowcast.chain_ladder import completed
from episweep.regions.observations import observe
from episweep.regions.wholes import fitted_together
from episweep.study.schema import Study

_HIGHEST_R_HAT = 1.05  # of chains so short that independent draws may give 1.02
_JUDGED_DAYS = 7  # whose count must have converged
_STARTS = 8
_MOST = 1e18  # a count that has run away beyond what can be drawn
_NO_FIT = "no fit of its model stays valid. See with `episweep run` what goes wrong."

Dates = tuple[dt.date, dt.date]  # from the end of one day to the end of another


def as_fitted(study: Study, files: ReadOnce) -> Study:
    """Return the study as a run would fit it. Its file may decide on `values: new`."""
    if not study.loss.is_likelihood or study.loss.of_new_counts(study.main):
        return study
    return observe(study, files).study


def check_study(study: Study, name: str) -> None:
    require("--method posterior", study)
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


def each_fit(work: Work, names: Sequence[str]) -> list[Predictions]:
    """A task fits one region in one round, or all that are fitted together."""
    (name,) = names
    results: list[dict[str, Prediction | str]] = [{} for _ in work.rounds]
    sent: deque[int] = deque()  # the round of each task that is under way

    def calls() -> Iterator[tuple[Any, ...]]:
        for i, planned in enumerate(work.rounds):
            groups, reasons = _kernels(work, planned)
            results[i] |= reasons
            for kernels in groups:
                sent.append(i)
                codes = {kernel.region.code for kernel in kernels}.intersection(planned.panel.codes)
                yield kernels, work.archive.name, {code: _periods(planned, code) for code in codes}

    fits = sum(len(work.wanted_in(planned)) for planned in work.rounds)
    progress = Progress(max(fits, 1), doing="Fitting")
    for by_region in work.map(_fit, calls(), processes=fits > 2):
        i = sent.popleft()
        results[i] |= {code: _prediction(work.rounds[i], code, x) for code, x in by_region.items()}
        progress.tell(len(by_region.keys() & work.codes))
    return [{name: by_region} for by_region in results]


def _spans(planned: Round, code: str) -> list[Span]:
    return [*planned.of_region(code).spans, *planned.other_spans]


def _periods(planned: Round, code: str) -> list[Dates]:
    """A fit may count its days from another start, as with `behind`."""
    return [(planned.date(before), planned.date(end)) for before, end in _spans(planned, code)]


def _kernels(work: Work, planned: Round) -> tuple[list[list[Kernel]], dict[str, str]]:
    """Return the groups of regions to fit, and why each other one cannot be."""
    codes = work.wanted_in(planned)
    is_joint = bool(work.archive.study.joining)
    try:
        observations = work.archive.to_fit(
            planned.date(planned.origin), None if is_joint else codes
        )
    except InputError as error:
        return [], dict.fromkeys(codes, str(error))
    study = observations.study
    ends = [planned.origin + _JUDGED_DAYS, *(x.end for x in planned.targets)]
    last = planned.date(max([*ends, *(end for _, end in planned.other_spans)]))
    study = study.model_copy(update={"horizon": study.day(last)})
    study = study.with_sobol_points(study.sobol_points)
    kernels = {
        region.code: Kernel(study.only(region), region, observations.series[region.code])
        for region in observations.regions
    }
    together = fitted_together(study, list(kernels), observations.totals)
    groups = []
    for group in together:
        if not set(codes).isdisjoint(group):
            groups.append([kernels[code] for code in group])
    return groups, dict(observations.skipped)


def _prediction(planned: Round, code: str, fitted: Gathered | str) -> Prediction | str:
    if isinstance(fitted, str):
        return fitted
    counts = fitted.values[: len(planned.targets)]
    rises = np.quantile(counts, planned.levels, axis=1, method="inverted_cdf").T
    draws = dict(zip(_spans(planned, code), fitted.values, strict=True)) if planned.task else None
    quantiles = planned.of_region(code).quantiles(rises)
    return Prediction(planned.levels, quantiles, fitted.record["converged"], draws)


def _fit(
    kernels: Sequence[Kernel], name: str, periods: Mapping[str, Sequence[Dates]]
) -> dict[str, Gathered | str]:
    """Return each region's count in these periods as [period, draw], or why there is none."""
    codes = [kernel.region.code for kernel in kernels]
    density = checked_density(kernels)
    starts = [modes.coarse_minima(kernel)[:_STARTS] for kernel in density.fitted]
    if not all(map(len, starts)):
        return dict.fromkeys(periods, _NO_FIT)
    seed = [kernels[0].study.sampling[1], zlib.crc32(" ".join(codes).encode())]
    effort = just_enough_for(partial(_judge, name, periods))
    try:
        regions = run_here(sampling_job(density, starts, seed, effort))
    except InputError:
        return dict.fromkeys(periods, _NO_FIT)
    return {code: x for code, x in zip(codes, regions, strict=True) if code in periods}


def _judge(
    name: str,
    periods: Mapping[str, Sequence[Dates]],
    density: Density,
    sample: Sample,
    seed: list[int],
) -> list[Gathered]:
    """Only the count of the week after the data has to converge."""
    rng = np.random.default_rng(seed)
    regions = density.epidemics(np.concatenate(sample.z), rng)
    pairs = zip(density.kernels, regions, strict=True)
    ensembles = [Ensemble.ranked(kernel, "posterior", points) for kernel, points in pairs]
    valid = np.all([np.isfinite(x.values("error")) for x in ensembles], axis=0)
    if valid.mean() < 0.5:
        raise density.unreachable()
    counts = []
    r_hats = []
    for ensemble in ensembles:
        end = ensemble.study.last_fitted(ensemble.kernel.region)
        judged = end, end + dt.timedelta(days=_JUDGED_DAYS)
        coming, *wanted = _counts(ensemble, name, [judged, *periods.get(ensemble.code, ())], rng)
        r_hats.append(convergence.r_hat(coming.reshape(len(sample.z), -1)))
        counts.append(np.compress(valid, wanted, axis=-1) if wanted else np.empty(0))
    converged = not any(r_hat > _HIGHEST_R_HAT for r_hat in r_hats)
    record = PosteriorRecord(
        names=[], effective_draws={}, converged=converged, warnings=[], log_evidence=None
    )
    steps = max(safe_for_draws(ensemble.kernel, ensemble.points) for ensemble in ensembles)
    return [Gathered(values, record, steps) for values in counts]


def _counts(
    ensemble: Ensemble, name: str, periods: Sequence[Dates], rng: np.random.Generator
) -> Floats:
    """Return [period, draw] of final reports; NaN for a period before the fitted ones."""
    study = ensemble.study
    cells = study.model.shapes.cells(name)
    daily = np.sum([_final_reports(ensemble, cell, rng) for cell in cells], axis=0)
    counts = np.full((len(periods), len(ensemble)), np.nan)
    for i, (before, end) in enumerate(periods):
        if study.day(before) >= 0:
            counts[i] = np.sum(daily[study.day(before) : study.day(end)], axis=0)
    is_whole = not any(np.any(ensemble.kernel.targets[cell].values % 1) for cell in cells)
    return np.round(counts) if is_whole else counts


def _final_reports(ensemble: Ensemble, cell: str, rng: np.random.Generator) -> Floats:
    """Return [day from 1, draw]: the reports that are in, completed, and the model's otherwise."""
    kernel = ensemble.kernel
    horizon = ensemble.study.horizon
    total = ensemble.trace([cell], end_of_period(kernel, cell, horizon), noise=True)[cell]
    daily = np.nan_to_num(np.diff(total[: horizon + 1], axis=0), nan=_MOST).clip(0, _MOST)
    target = kernel.targets[cell]
    for before, end, mean, sd in zip(target.befores, target.days, *completed(target), strict=True):
        daily[before:end] = np.maximum(rng.normal(mean, sd, len(ensemble)), 0) / (end - before)
    return np.asarray(daily)
