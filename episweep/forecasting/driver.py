"""Making a forecast or a backtest: plan the rounds, run the methods, and gather rows or scores."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from distributed import Client

from episweep.checks.caveats import about_simulation
from episweep.checks.needs import allows
from episweep.core.checkpoints import Journal, journal_of
from episweep.core.errors import InputError, listing
from episweep.core.front_end import option
from episweep.core.messages import by_kind, by_text, counted, note_not_converged, warn
from episweep.core.tables import frame
from episweep.core.ticks import from_ordinal
from episweep.forecasting.archive import Archive, single_observables
from episweep.forecasting.history import MOST_DAYS, MOST_LAG, History
from episweep.forecasting.hubs.comparison import compared
from episweep.forecasting.hubs.targets import FurtherTargets
from episweep.forecasting.methods.table import BY_DAY, BY_PERIOD, Method, methods_named
from episweep.forecasting.methods.work import Fit, Fitting, Work
from episweep.forecasting.panel import FEWEST_COUNTS, Panel
from episweep.forecasting.results import Backtest, Forecast
from episweep.forecasting.rounds import MOST_PERIODS, NoRoundError, Predictions, Round
from episweep.forecasting.scores import BASELINE
from episweep.forecasting.setting import ForecastRequest, Setting
from episweep.regions.files.fetching import DataLike, ReadOnce
from episweep.regions.inputs import measured_inputs
from episweep.study.base import date_argument
from episweep.study.loading import PathLike, with_reading

_BACKTEST_DAYS = 7

# It starts the user's cluster, if one was chosen, once all else has been checked.
ClusterStarter = Callable[[], AbstractContextManager[Client | None]]


def make_forecast(
    request: ForecastRequest,
    as_of: str | dt.date | None,
    cluster: ClusterStarter,
    fits: Mapping[str, Fit] | None = None,
) -> Forecast:
    """`fits` are a run's posteriors. That run has said how its data is read."""
    (method,) = request.methods or [request.own_method]
    if request.constants and method != "rescaled":
        raise InputError(
            f"Only the method rescaled takes constants. Add {option('--method', 'rescaled')}."
        )
    if request.days and (request.weeks or request.hub):
        raise InputError(
            f"{option('--days')} does not go with {option('--weeks')} or {option('--hub')}. Leave "
            "it out."
        )
    if request.round and not request.hub:
        raise InputError(f"{option('--round')} names a hub's round. Add {option('--hub')}.")
    until = date_argument(as_of, "as_of", request.study.start) if as_of else None
    if until:  # it takes the place of the study's own
        if until <= request.study.start:
            raise InputError(
                f"The study starts on {request.study.start}. Choose a later {option('--as-of')}."
            )
        request = replace(request, study=with_reading(request.study, as_of=None))
    setting = Setting(request, until)
    methods = methods_named([method], setting.by_day)
    observations = setting.latest.observations
    if fits is None:
        observations.tell()

    planned = setting.round_on(_origin(setting), setting.latest.completed, methods, MOST_DAYS)
    further = FurtherTargets.of(setting.hub, planned) if setting.hub else None
    planned = replace(planned, other_spans=further.spans if further else ())
    fitting = Fitting(fits, as_a_run=not request.methods, of_all_data=not setting.as_of)
    (made,) = _predicted(setting, [planned], methods, cluster, None, fitting)

    reasons = {code: observations.skipped.get(code) or made.failure(code) for code in setting.codes}
    warnings = by_text({x: [f"no forecast, because {why}"] for x, why in reasons.items() if why})
    codes = [code for code, why in reasons.items() if not why]
    if not codes:
        raise InputError(
            f"{listing(warnings, 3)} Choose a later {option('--as-of')}, or other regions or data."
        )
    rows = {}
    discounted = {}
    for code in codes:
        prediction = made.made(code)[method]
        rows[code] = list(made.rows(code, prediction))
        if further and prediction.draws:
            rows[code] += further.rows(code, prediction.draws, prediction.can_peak)
        if prediction.note:
            discounted[code] = [f"{setting.archive.name} {prediction.note}."]
    if fits is None:
        warnings += by_text(discounted)
    if further and further.peak_week:
        warnings += _about_peaks(made, method, codes)
    if not setting.by_day:
        warnings += _about_last_count(made)
    if setting.hub and made.task:
        made.task.check(
            "location", codes, " ".join([*warnings, f"Check {option('--regions')} and the data."])
        )
        written = {
            (row.get("target", setting.target), row["output_type"]) for row in rows[codes[0]]
        }
        warnings += setting.hub.about_missing(made.date(made.reference), written)
    warnings = _told(setting, [made], warnings)
    notes = [*observations.warnings, *by_kind({code: observations.notes[code] for code in codes})]
    return Forecast(setting.study, method, rows, made, warnings, notes)


def _about_peaks(made: Round, method: str, codes: Sequence[str]) -> list[str]:
    predictions = {code: made.made(code)[method] for code in codes}
    note = "no peak is forecast, since nothing in the model ends a wave. Let it use a population."
    return by_text({code: [note] for code, x in predictions.items() if x.draws and not x.can_peak})


def _origin(setting: Setting) -> int:
    study = setting.study
    last_day = setting.latest.histories[0].last_day
    versions = setting.latest.observations.versions
    if not setting.as_of:
        published = study.day(from_ordinal(versions[-1])) if versions and not setting.by_day else 0
        return max(last_day, published)
    if setting.by_day and study.day(setting.as_of) - last_day > MOST_LAG:
        raise InputError(
            f"The data ends on {study.date(last_day)}, long before {setting.as_of}. Choose an "
            f"earlier {option('--as-of')}."
        )
    return study.day(setting.as_of)


def _about_last_count(made: Round) -> list[str]:
    last = made.panel.ends[-1]
    if any(target.is_scored and target.end <= last for target in made.targets):
        return [
            f"The data runs to {made.date(last)}, which the round of {made.date(made.reference)} "
            "counts as still to come. The hub may not accept a forecast that has seen it."
        ]
    if last < made.panel.calendar.latest(made.origin):
        return [f"The last whole count is of {made.date(last)}. Is it current?"]
    return []


def make_backtest(
    request: ForecastRequest,
    first: str | dt.date,
    last: str | dt.date,
    cluster: ClusterStarter,
    truth: "DataLike | None" = None,
    compare: Sequence[PathLike] = (),
) -> Backtest:
    start = request.study.start
    period = date_argument(first, "from", start), date_argument(last, "to", start)
    if period[0] > period[1]:
        raise InputError(f"The period is empty: {period[0]} is after {period[1]}. Swap them.")
    if period[0] <= start:
        raise InputError(f"The study starts on {start}. Begin later, or change `start`.")
    if compare and not request.hub:
        raise InputError(f"Other models are compared on a hub's rounds. Add {option('--hub')}.")
    setting = _backtest_setting(request, period[1])
    setting.latest.observations.tell()
    first_day, last_day = map(setting.study.day, period)
    calendar = setting.calendar_on(first_day)
    offset = first_day - calendar.latest(first_day)  # from a period's end to each round
    days = (calendar.ends(first_day - offset, last_day - offset) + offset).tolist()
    methods = _methods_to_score(setting, days[0])
    planned, warnings = _planned_rounds(setting, days, methods)
    if truth is None:
        histories, not_final = setting.latest.settled(max(x.end for x in planned[-1].targets))
        warnings += not_final
    else:
        histories = _truths(request, ReadOnce(truth))

    basis = [setting.archive.basis(), setting.codes, days, [*methods], setting.constants]
    with journal_of("the backtest", [*basis, [x.targets for x in planned]]) as journal:
        rounds = _predicted(setting, planned, methods, cluster, journal, Fitting())

    known = Panel.of(histories, calendar, histories[0].last_day)
    warnings += _about_unscored(setting, rounds)
    scores = frame([row for code in setting.codes for x in rounds for row in x.scores(known, code)])
    if scores.empty:
        raise InputError(
            f"No forecast could be scored: the data ends on "
            f"{setting.study.date(histories[0].last_day)}. {listing(warnings, 3)} Choose another "
            "period."
        )
    if compare:
        scores = compared(scores, compare, setting.study, setting.target)
    observations = setting.latest.observations
    notes = [*observations.warnings, *by_kind(observations.notes)]
    return Backtest(setting.study, scores, rounds, known, _told(setting, rounds, warnings), notes)


def _truths(request: ForecastRequest, files: ReadOnce) -> list[History]:
    """Read a later file as the study reads its own, though it may have no versions."""
    sources = []
    for table, source in files.tables_for(request.study.data):
        changes: dict[str, object] = {"nowcast": False}
        if source.version_column and not table.has_cell(source.version_column):
            changes |= {"version_column": None, "versions": None}
        sources.append(source.model_copy(update=changes))
    study = request.study.model_copy(update={"data": sources})
    return Archive(study, files, request.regions, request.observable).until(None).histories


def _backtest_setting(request: ForecastRequest, last: dt.date) -> Setting:
    setting = Setting(request, None, is_backtest=True)
    if not setting.by_day:
        return setting
    end = setting.study.date(setting.latest.histories[0].last_day)
    # Notes on later days would only distract. But `incomplete` would drop the days to score.
    if not (setting.latest.observations.versions or any(x.incomplete for x in request.study.data)):
        scored_until = last + dt.timedelta(request.days or _BACKTEST_DAYS)
        setting.latest = setting.archive.until(min(scored_until, end))
    if last >= end:
        raise InputError(
            f"The data ends on {end}, so nothing can score a forecast from {last}. End earlier."
        )
    return setting


def _methods_to_score(setting: Setting, first_day: int) -> dict[str, Method]:
    """Return those that were named, or else the usual ones that the study and its data allow."""
    if setting.request.methods:
        return methods_named(dict.fromkeys([*setting.request.methods, BASELINE]), setting.by_day)
    table = BY_DAY if setting.by_day else BY_PERIOD
    usual = methods_named([setting.request.own_method], setting.by_day)
    usual |= {name: method for name, method in table.items() if method.by_default}
    if setting.by_day:
        study = setting.request.study
        can_sweep = allows("--method raw", study) and setting.target in single_observables(study)
        can_sweep &= not measured_inputs(study) and not setting.is_level
        return {name: x for name, x in usual.items() if can_sweep or not x.uses_lattice}
    histories = setting.archive.known_on(first_day, setting.latest)
    known = Panel.of(histories, setting.calendar_on(first_day), first_day)
    for name, method in list(usual.items()):
        needed = method.history_needed(len(known.codes), MOST_PERIODS)
        if needed > max(len(known.ends), FEWEST_COUNTS):
            del usual[name]
            setting.warnings.append(f"{name} is not scored: it needs {needed} earlier counts.")
    return usual


def _planned_rounds(
    setting: Setting, days: Sequence[int], methods: Mapping[str, Method]
) -> tuple[list[Round], list[str]]:
    """Return the rounds, and a warning of those that cannot be made."""
    rounds: dict[int, Round] = {}
    reasons = []
    for day in days:
        histories = setting.archive.known_on(day, setting.latest)
        try:
            planned = setting.round_on(day, histories, methods, _BACKTEST_DAYS)
        except NoRoundError as error:
            reasons.append(str(error))
        else:
            rounds.setdefault(planned.reference, planned)  # of two in one round, the earlier
    warnings = [f"{counted(len(reasons), 'round')} left out. The first: {x}" for x in reasons[:1]]
    if not rounds:
        raise InputError(f"No forecast could be scored. {listing(warnings)} Choose another period.")
    return list(rounds.values()), warnings


def _about_unscored(setting: Setting, rounds: Sequence[Round]) -> list[str]:
    skipped = setting.latest.observations.skipped
    notes = {
        code: [f"not scored, because {skipped[code]}"] for code in setting.codes if code in skipped
    }
    for code in (code for code in setting.codes if code not in skipped):
        failures = [made.failure(code) for made in rounds]
        if reasons := list(filter(None, failures)):
            notes[code] = [
                f"{counted(len(reasons), 'round')} not scored; in the first, {reasons[0]}"
            ]
    return by_text(notes)


def _predicted(
    setting: Setting,
    rounds: Sequence[Round],
    methods: Mapping[str, Method],
    cluster: ClusterStarter,
    journal: Journal | None,
    fitting: Fitting,
) -> list[Round]:
    """Return the rounds with every method's predictions."""
    predictions: list[Predictions] = [{name: {} for name in methods} for _ in rounds]
    with cluster() as client:
        work = Work(
            rounds, setting.codes, setting.archive, setting.constants, client, journal, fitting
        )
        for kind in dict.fromkeys(method.kind for method in methods.values()):
            names = [name for name, method in methods.items() if method.kind is kind]
            for of_round, more in zip(predictions, kind(work, names), strict=True):
                of_round |= more
    return [x.with_predictions(made) for x, made in zip(rounds, predictions, strict=True)]


def _told(setting: Setting, rounds: Sequence[Round], warnings: Sequence[str]) -> list[str]:
    """Log all the warnings, and return those for the page."""

    def has_converged(code: str) -> bool:
        return all(x.converged for made in rounds for x in made.made(code).values())

    unsound = [code for code in setting.codes if not has_converged(code)]
    note_not_converged(unsound)
    note = "the posterior did not converge, so that forecast is not sound. Narrow the priors."
    lines = [*setting.warnings, *warnings, *by_text({code: [note] for code in unsound})]
    warn([*about_simulation(setting.study), *lines])
    return lines
