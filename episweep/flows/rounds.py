"""Forecasts and backtests by week or month: reading each version, and a round in each task."""

import datetime as dt
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from episweep.analysis.tables import frame
from episweep.checkpoints import Journal, journal_of
from episweep.errors import InputError, listing
from episweep.flows.clusters.choice import ClusterChoice
from episweep.forecasting import posterior
from episweep.forecasting.archive import Archive, Snapshot
from episweep.forecasting.comparison import compared
from episweep.forecasting.history import History
from episweep.forecasting.hub import Hub
from episweep.forecasting.hub_targets import Targets
from episweep.forecasting.hub_units import check_units
from episweep.forecasting.methods import PERIODIC, by_default, by_period
from episweep.forecasting.panel import Calendar, Panel
from episweep.forecasting.posterior import Fits, Wanted
from episweep.forecasting.results import Backtest, Forecast, ScoredRounds
from episweep.forecasting.rounds import MOST_PERIODS, NoRoundError, Round, make_round
from episweep.forecasting.scores import BASELINE
from episweep.messages import by_text, counted
from episweep.parallel import map_in_order
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.ticks import Tick, from_ordinal

_VERSIONS = 6  # that show how late reports come in


@dataclass(frozen=True)
class Request:
    """`archive` has all the study's regions, so that no forecast depends on which are chosen."""

    archive: Archive
    regions: Regions
    methods: Sequence[str]  # in a backtest, none stands for the usual ones
    periods: int | None
    hub: PathLike | None
    cluster: ClusterChoice
    round: dt.date | None = None


class _Setting:
    """What all rounds of a request share: the data, the calendar, the hub and the regions."""

    def __init__(self, request: Request, until: dt.date | None) -> None:
        self._archive, self.latest = request.archive, request.archive.until(until)
        self.observations, self.histories = self.latest
        self.request = request
        study, name = self.observations.study, self.histories[0].name
        if request.periods is not None and not 1 <= request.periods <= MOST_PERIODS:
            raise InputError(f"weeks is {request.periods}. Choose 1 to {MOST_PERIODS}.")
        for method in request.methods:
            by_period(method)
        self.study, self.calendar = study, calendar_of(self.latest)
        usual = f"{'wk inc' if self.calendar.length in (1, 7) else 'inc'} {name}"
        self.target = (study.target if name == study.main else None) or usual
        self.hub = Hub.read(request.hub, self.target, study.horizon_zero) if request.hub else None
        self.codes = [region.code for region in study.select(request.regions)]
        self.warnings: list[str] = []
        first = self.observations.first
        if first and study.day(first) < -31:
            self.warnings.append(
                f"The data begins on {first}, but only that after `start` ({study.start}) is used. "
                "An earlier `start` lets the forecast learn from earlier seasons."
            )
        if isinstance(study.start, Tick) and self.calendar.length == 1:
            self.warnings.append("The times are taken for days, and seven of them make a week.")
        if self.hub:
            self._suit(self.hub)

    def _suit(self, hub: Hub) -> None:
        calendar, end = self.calendar, self.study.day(hub.week_end)
        if isinstance(calendar.start, Tick) or calendar.length not in (1, 7):
            raise InputError("The hub wants counts by week, with dates. Give daily or weekly data.")
        if (end - calendar.anchor) % calendar.length:
            raise InputError(
                f"The hub's weeks end on {hub.week_end:%A}s, and the data's on "
                f"{self.study.date(calendar.anchor):%A}s. Check the dates, and the keys `weeks` "
                "and `horizon_zero`."
            )
        self.calendar = replace(calendar, length=7, anchor=end)
        locations = hub.tasks[-1].values("location")
        foreign = [code for code in self.codes if code not in locations] if locations else []
        self.codes = [code for code in self.codes if code not in foreign]
        if not self.codes or (not locations and len(self.codes) > 1):
            raise InputError(
                f"The hub's locations are {listing(locations, 5) or 'not named'}, and the study's "
                f"are {listing(foreign or self.codes, 5)}. Give the regions the hub's codes."
            )
        if foreign:
            self.warnings.append(f"{listing(foreign)}: left out, as the hub has no such location.")
        panel = Panel.of(self.histories, self.calendar, self.histories[0].last_day)
        check_units(hub.tasks[-1], panel.aligned(self.codes), from_days=calendar.length == 1)

    def calendar_on(self, day: int) -> Calendar:
        """Daily counts are added up into weeks that end on that day, unless a hub has its own."""
        daily = self.calendar.length == 1
        return replace(self.calendar, length=7, anchor=day) if daily else self.calendar

    def panel_on(self, day: int, histories: Sequence[History] | None = None) -> Panel:
        """Of what was known on `day`, unless `histories` are given."""
        calendar = self.calendar_on(day)
        panel = Panel.of(histories or self._archive.known_on(day, self.latest), calendar, day)
        if self.study.nowcast:  # the late reports are in already
            return panel
        earlier = (self._archive.known_on(x, self.latest) for x in self._earlier_versions(day))
        return panel.learning_from([Panel.of(each, calendar, day) for each in earlier])

    def _earlier_versions(self, day: int) -> list[int]:
        """The days of the last version of each of the weeks before, however often they come."""
        versions = [self.study.day(from_ordinal(x)) for x in self.observations.versions]
        published = versions[: bisect_right(versions, day)]
        if not published:
            return []
        weeks_before = (published[-1] - 7 * k for k in range(1, _VERSIONS + 1))
        counts = {bisect_right(published, then) for then in weeks_before}
        return [published[count - 1] for count in sorted(counts) if count]

    def fits(
        self, rounds: Sequence[Round], also: Sequence[dt.date] = (), journal: Journal | None = None
    ) -> Iterator[Fits]:
        """For the method posterior, in each round. Its trajectories `also` reach these days."""
        wanted = [
            Wanted(
                each.date(each.origin),
                max([each.date(each.ends[-1]), *also]),
                [code for code in self.codes if code in each.panel.codes],
            )
            for each in rounds
        ]
        with self.request.cluster.client_if_chosen() as client:
            yield from posterior.fits(self._archive, wanted, client, journal)


def calendar_of(data: Snapshot) -> Calendar:
    observations, histories = data
    return Calendar.of(histories, observations.periods[histories[0].name] == "month")


def forecast(request: Request, as_of: dt.date | None) -> Forecast:
    setting = _Setting(request, as_of)
    study, observations, hub = setting.study, setting.observations, setting.hub
    observations.tell()
    day = study.day(as_of) if as_of else setting.histories[0].last_day
    if observations.versions and not as_of:
        day = max(day, study.day(from_ordinal(observations.versions[-1])))
    panel = setting.panel_on(day, request.archive.until(as_of).completed)
    made = make_round(panel, day, request.methods, request.periods, hub, request.round)
    (method,), target, origin = request.methods, setting.target, made.date(made.reference)

    fits, others = Fits(), None
    if method == posterior.NAME:
        others = Targets.of(hub, made) if hub else None
        (fits,) = setting.fits([made], others.season if others else ())
        made = made.with_fits(fits)
    codes, warnings = _regions_forecast(setting, made)
    warnings += _about_the_data(made) + by_text(posterior.about_unsettled(fits.unsettled))

    rows = {code: list(made.rows(method, target, code)) for code in codes}
    if others:
        rows = {x: [*own, *others.rows(x, fits.trajectories[x])] for x, own in rows.items()}
    if hub:
        written = {(row.get("target", target), row["output_type"]) for row in rows[codes[0]]}
        warnings += hub.about_missing(origin, written)
    notes = by_text({code: observations.notes[code] for code in codes})
    return Forecast(study, method, origin, target, rows, made, setting.warnings + warnings, notes)


def _regions_forecast(setting: _Setting, made: Round) -> tuple[list[str], list[str]]:
    """Their codes, and warnings of those that were asked for in vain."""
    reasons = made.left_out | setting.observations.skipped
    absent = {x: [f"no forecast, because {reasons[x]}"] for x in setting.codes if x in reasons}
    codes, warnings = [code for code in setting.codes if code not in absent], by_text(absent)
    if not codes:
        raise InputError(f"{listing(warnings, 3)} Choose other regions, or other data.")
    if made.task:
        made.task.check("location", codes, " ".join([*warnings, "Check --regions and the data."]))
    return codes, warnings


def _about_the_data(made: Round) -> list[str]:
    last = made.panel.ends[-1]
    if last >= made.ahead[0]:
        return [
            f"The data runs to {made.date(last)}, which the round of {made.date(made.reference)} "
            "counts as still to come. The hub may not accept a forecast that has seen it."
        ]
    if last < made.panel.calendar.latest(made.origin):
        return [f"The last whole count is of {made.date(last)}. Is it current?"]
    return []


def _attempt(
    panel: Panel, day: int, methods: Sequence[str], periods: int | None, hub: Hub | None
) -> Round | str:
    try:
        return make_round(panel, day, methods, periods, hub)
    except NoRoundError as error:
        return str(error)


def _distinct(attempts: Iterable[Round | str]) -> tuple[list[Round], list[str]]:
    """The rounds, and a warning of those that could not be made."""
    by_date, reasons = dict[int, Round](), []
    for attempt in attempts:
        if isinstance(attempt, Round):
            by_date.setdefault(attempt.reference, attempt)  # of two in one round, the earlier
        else:
            reasons.append(attempt)
    warnings = []
    if reasons:
        warnings.append(f"{counted(len(reasons), 'round')} left out. The first: {reasons[0]}")
    return list(by_date.values()), warnings


def _with_fits(
    setting: _Setting, rounds: Sequence[Round], journal: Journal
) -> tuple[list[Round], list[str]]:
    done, failed, unsettled = [], dict[str, str](), list[str]()
    for each, fits in zip(rounds, setting.fits(rounds, journal=journal), strict=True):
        done.append(each.with_fits(fits))
        failed, unsettled = fits.failed | failed, unsettled + fits.unsettled
    skipped = {
        code: [f"some rounds are not scored; in the first, {x}"] for code, x in failed.items()
    }
    return done, by_text(skipped) + by_text(posterior.about_unsettled(unsettled))


def backtest(
    request: Request,
    period: tuple[dt.date, dt.date],
    truth: Sequence[History] | None,
    compare: Sequence[PathLike],
) -> Backtest:
    setting = _Setting(request, None)
    setting.observations.tell()
    study, (first, last) = setting.study, map(setting.study.day, period)
    if first <= 0:
        raise InputError(f"The study starts on {study.start}. Begin later, or change `start`.")
    calendar = setting.calendar_on(first)
    offset = first - calendar.latest(first)  # each round is made so many days after a period ends
    days = (calendar.ends(first - offset, last - offset) + offset).tolist()
    methods, known = list(request.methods or by_default(PERIODIC)), setting.panel_on(days[0])
    if not request.methods:
        least = by_period(BASELINE).periods_needed(1, 1)
        for name in methods.copy():
            needed = by_period(name).periods_needed(len(known.codes), MOST_PERIODS)
            if needed > max(len(known.ends), least):
                methods.remove(name)
                setting.warnings.append(f"{name} is not scored: it needs {needed} earlier counts.")
    calls = ((setting.panel_on(x), x, methods, request.periods, setting.hub) for x in days)
    basis = [request.archive.basis(), setting.codes, days, methods, request.periods, setting.hub]
    with journal_of("the backtest", basis) as journal:
        with request.cluster.client() as client:
            attempts = map_in_order(_attempt, calls, client, journal=journal.part("rounds"))
            rounds, warnings = _distinct(attempts)
        if posterior.NAME in methods:
            rounds, more = _with_fits(setting, rounds, journal.part("fits"))
            warnings += more
    if not truth:
        truth, more = setting.latest.settled(max((x.ends[-1] for x in rounds), default=0))
        warnings += more
    known = Panel.of(truth, calendar, truth[0].last_day)
    scores = frame([row for each in rounds for row in each.scores(known, setting.codes)])
    if scores.empty:
        raise InputError(f"No forecast could be scored. {listing(warnings)} Choose another period.")
    if compare:
        scores = compared(scores, compare, study, setting.target)
    detail, warnings = ScoredRounds(rounds, known), setting.warnings + warnings
    return Backtest(study, methods, period, setting.target, scores, detail, warnings, [])
