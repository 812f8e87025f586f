"""The method `posterior`: the predictive distribution of the study's own model."""

import datetime as dt
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from episweep.checks.needs import require
from episweep.core.arrays import Floats
from episweep.core.errors import InputError, suggest
from episweep.core.parallel import run_here
from episweep.core.progress import Progress
from episweep.ensembles.draws import PosteriorRecord, ensemble_of, latest
from episweep.ensembles.ensemble import Ensemble
from episweep.forecasting.final_reports import Dates, final_reports
from episweep.forecasting.history import Span
from episweep.forecasting.methods.work import Fit, Work
from episweep.forecasting.rounds import Prediction, Predictions, Round
from episweep.inference.density.posterior import Density
from episweep.inference.samplers import convergence, modes
from episweep.inference.samplers.effort import THOROUGH, just_enough_for
from episweep.inference.samplers.gathering import Gathered, safe_for_draws
from episweep.inference.samplers.samples import Sample
from episweep.inference.samplers.sampling import checked_density, random_stream, sampling_job
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.moves import is_running_total
from episweep.kernels.step_trial import with_steps
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.observations import observe
from episweep.regions.wholes import fitted_together
from episweep.study.model.strata import base_of
from episweep.study.schema import Study

_HIGHEST_R_HAT = 1.05  # of chains so short that independent draws may give 1.02
_JUDGED_DAYS = 7  # whose count must have converged
_STARTS = 8
_NO_FIT = "no fit of its model stays valid. A run of the study shows what goes wrong."


class _Predictive(NamedTuple):
    reports: Floats  # [period, draw]
    converged: bool
    can_peak: bool
    latest: Mapping[str, Floats] | None = None


def as_fitted(study: Study, files: ReadOnce) -> Study:
    """Return the study as a run would fit it. Its file may decide on `values: new`."""
    if not study.loss.is_likelihood or study.loss.of_new_counts(study.main):
        return study
    return observe(study, files).study


def check_study(study: Study, name: str) -> None:
    require("--method posterior", study)
    series = base_of(name)
    if series not in study.observables:
        raise InputError(
            f"The method posterior forecasts what the study fits, and '{name}' is not that. "
            + suggest(name, study.observables)
        )
    likelihood = study.loss.likelihoods[series]
    if series in map(base_of, study.trial_series):
        raise InputError(
            f"The coming trials of {name} are unknown, so its positives cannot be forecast. Give "
            "the file their share, and fit that with `distribution: beta`."
        )
    if likelihood.of_shares and study.model.shapes.dims(name):
        example = next(iter(study.model.shapes.cells(name)))
        raise InputError(f"The shares of {name} do not add up. Choose one, such as {example}.")
    is_total = is_running_total(study.model, series) and not study.loss.of_mean_level(series)
    if is_total and not (study.loss.of_new_counts(name) or likelihood.of_shares):
        raise InputError(
            f"The method posterior forecasts new counts, and the likelihood of {name} is not of "
            "those. Give it `values: new`."
        )


def each_fit(work: Work, names: Sequence[str]) -> list[Predictions]:
    """A task fits one region in one round, or all that are fitted together."""
    (name,) = names
    if work.fitting.saved is not None:
        return [{name: _of_saved(work, planned, work.fitting.saved)} for planned in work.rounds]
    results: list[dict[str, Prediction | str]] = [{} for _ in work.rounds]
    sent: deque[int] = deque()  # the round of each task that is under way

    def calls() -> Iterator[tuple[Any, ...]]:
        for i, planned in enumerate(work.rounds):
            groups, reasons = _kernels(work, planned)
            results[i] |= reasons
            for kernels in groups:
                sent.append(i)
                codes = {kernel.region.code for kernel in kernels}.intersection(planned.panel.codes)
                periods = {code: _periods(planned, code) for code in codes}
                yield kernels, work.archive.name, periods, work.fitting.as_a_run

    fits = sum(len(work.wanted_in(planned)) for planned in work.rounds)
    progress = Progress(max(fits, 1), doing="Fitting")
    for by_region in work.map(_fit, calls(), processes=fits > 2):
        i = sent.popleft()
        results[i] |= {code: _prediction(work.rounds[i], code, x) for code, x in by_region.items()}
        progress.tell(len(by_region.keys() & work.codes))
    return [{name: by_region} for by_region in results]


def _of_saved(work: Work, planned: Round, fits: Mapping[str, Fit]) -> dict[str, Prediction | str]:
    predictions: dict[str, Prediction | str] = {}
    for code in work.wanted_in(planned):
        outcome: _Predictive | str = "it has no posterior."
        if code in fits:
            outcome = _predictive(fits[code], work.archive.name, _periods(planned, code))
        predictions[code] = _prediction(planned, code, outcome)
    return predictions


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
        date = None if work.fitting.of_all_data else planned.date(planned.origin)
        observations = work.archive.to_fit(date, None if is_joint else codes)
    except InputError as error:
        return [], dict.fromkeys(codes, str(error))
    study = observations.study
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


def _prediction(planned: Round, code: str, predictive: _Predictive | str) -> Prediction | str:
    if isinstance(predictive, str):
        return predictive
    reports = predictive.reports
    counts = reports[: len(planned.targets)]
    rises = np.quantile(counts, planned.levels, axis=1, method="inverted_cdf").T
    draws = dict(zip(_spans(planned, code), reports, strict=True)) if planned.task else None
    quantiles = planned.of_region(code).quantiles(rises)
    prediction = Prediction(planned.levels, quantiles, predictive.converged, draws)
    return prediction._replace(can_peak=predictive.can_peak, latest=predictive.latest)


def _fit(
    kernels: Sequence[Kernel], name: str, periods: Mapping[str, Sequence[Dates]], as_a_run: bool
) -> dict[str, _Predictive | str]:
    """Return each region's reports in these periods, or why there are none."""
    codes = [kernel.region.code for kernel in kernels]
    density = checked_density(kernels)
    if as_a_run:
        starts = [modes.swept_minima(kernel) for kernel in kernels]
    else:
        starts = [modes.coarse_minima(kernel)[:_STARTS] for kernel in density.fitted]
    if not all(map(len, starts)):
        return dict.fromkeys(periods, _NO_FIT)
    effort = THOROUGH if as_a_run else just_enough_for(partial(_judge, name))
    seed = 0 if as_a_run else kernels[0].study.sampling[1]
    try:
        regions = run_here(sampling_job(density, starts, random_stream(seed, codes), effort))
    except InputError:
        return dict.fromkeys(periods, _NO_FIT)

    results: dict[str, _Predictive | str] = {}
    for kernel, (values, record, _) in zip(kernels, regions, strict=True):
        code = kernel.region.code
        if code in periods:
            if steps := record.get("steps_per_day"):
                kernel = with_steps(kernel, steps)
            fit = Fit(ensemble_of(kernel, values, record), record["converged"])
            predictive = _predictive(fit, name, periods[code])
            if as_a_run:  # its page then tells of the trend as a run's does
                predictive = predictive._replace(latest=latest(kernel, fit.ensemble.points))
            results[code] = predictive
    return results


def _judge(name: str, density: Density, sample: Sample, seed: list[int]) -> list[Gathered]:
    """Only the reports of the week after the data have to converge."""
    rng = np.random.default_rng(seed)
    regions = density.epidemics(np.concatenate(sample.z), rng)
    pairs = zip(density.kernels, regions, strict=True)
    ensembles = [Ensemble.ranked(kernel, "posterior", points) for kernel, points in pairs]
    valid = np.all([np.isfinite(x.values("error")) for x in ensembles], axis=0)
    if valid.mean() < 0.5:
        raise density.unreachable()

    r_hats = []
    for ensemble in ensembles:
        end = ensemble.study.last_fitted(ensemble.kernel.region)
        (coming,) = final_reports(ensemble, name, [(end, end + dt.timedelta(days=_JUDGED_DAYS))])
        r_hats.append(convergence.r_hat(coming.reshape(len(sample.z), -1)))
    converged = not any(r_hat > _HIGHEST_R_HAT for r_hat in r_hats)

    gathered = []
    for ensemble, points in zip(ensembles, regions, strict=True):
        kernel = ensemble.kernel
        record = PosteriorRecord(
            names=list(points),
            effective_draws={},
            converged=converged,
            warnings=[],
            log_evidence=None,
        )
        if kernel.study.scheme.is_automatic:
            record["steps_per_day"] = kernel.study.scheme.steps_per_day
        values = np.column_stack(list(points.values()))[None, valid]
        gathered.append(Gathered(values, record, safe_for_draws(kernel, points)))
    return gathered


def _predictive(fit: Fit, name: str, periods: Sequence[Dates]) -> _Predictive:
    reports = final_reports(fit.ensemble, name, periods)
    return _Predictive(reports, fit.converged, _can_peak(fit.ensemble.best_alone()))


def _can_peak(ensemble: Ensemble) -> bool:
    """Tell whether some rate is not linear in the state, as when the susceptible run short."""
    end = ensemble.kernel.at_horizon(ensemble.points)
    model = end.model
    for flow in model.transitions:
        rates = []
        for share in (0, 0.5, 1):
            scaled = end.with_values({name: share * end[name] for name in model.state})
            rates.append(scaled(flow.rate))
        none, half, whole = rates
        if not np.allclose(2 * half, none + whole, rtol=1e-9, atol=0):
            return True
    return False
