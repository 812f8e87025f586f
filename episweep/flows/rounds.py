"""Forecasts and backtests by week or month: reading each version, and a round in each task."""

import datetime as dt
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from episweep.analysis.tables import frame
from episweep.errors import InputError, listing
from episweep.flows.clusters.choice import ClusterChoice
from episweep.forecasting import pooled
from episweep.forecasting.comparison import compared
from episweep.forecasting.history import History
from episweep.forecasting.hub import Hub
from episweep.forecasting.panel import Calendar, Panel
from episweep.forecasting.rounds import (
    MOST_PERIODS,
    NoRoundError,
    PeriodBacktest,
    PeriodForecast,
    Round,
    make_round,
)
from episweep.messages import by_text, counted
from episweep.parallel import map_in_order
from episweep.regions.observations import Observations
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.ticks import Tick, from_ordinal

_VERSIONS = 6  # that show how late reports come in

Read = Callable[[dt.date | None], tuple[Observations, list[History]]]


@dataclass(frozen=True)
class Request:
    """`read` gives all the study's regions, so that no forecast depends on which are chosen."""

    read: Read
    regions: Regions
    methods: Sequence[str]
    periods: int | None
    hub: PathLike | None


class _Source:
    def __init__(self, request: Request, until: dt.date | None) -> None:
        self.request, (self.observations, self.histories) = request, request.read(until)
        study, name = self.observations.study, self.histories[0].name
        if request.periods is not None and not 1 <= request.periods <= MOST_PERIODS:
            raise InputError(f"weeks is {request.periods}. Choose 1 to {MOST_PERIODS}.")
        for method in set(request.methods) - set(pooled.METHODS):
            raise InputError(f"{method} forecasts by day. Choose from: {listing(pooled.METHODS)}.")
        self.study, self.calendar = study, calendar_of(self.observations, self.histories)
        usual = f"{'wk inc' if self.calendar.length in (1, 7) else 'inc'} {name}"
        self.target = (study.target if name == study.main else None) or usual
        self.hub = Hub.read(request.hub, self.target) if request.hub else None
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
        self._version = cache(lambda day: request.read(from_ordinal(day))[1])

    def _suit(self, hub: Hub) -> None:
        calendar, end = self.calendar, self.study.day(hub.week_end)
        if isinstance(calendar.start, Tick) or calendar.length not in (1, 7):
            raise InputError("The hub wants counts by week, with dates. Give daily or weekly data.")
        if (end - calendar.anchor) % calendar.length:
            raise InputError(
                f"The hub's weeks end on {hub.week_end:%A}s, and the data's on "
                f"{self.study.date(calendar.anchor):%A}s. Check the dates, and the key `weeks`."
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

    def calendar_on(self, day: int) -> Calendar:
        """Daily counts are added up into weeks that end on that day, unless a hub has its own."""
        daily = self.calendar.length == 1
        return replace(self.calendar, length=7, anchor=day) if daily else self.calendar

    def known_on(self, day: int, today: Sequence[History] | None = None) -> Panel:
        calendar, versions = self.calendar_on(day), self.observations.versions
        published = versions[: bisect_right(versions, self.study.date(day).toordinal())]
        if versions and not published:
            raise InputError(
                f"The data's first version is of {from_ordinal(versions[0])}. Begin then or later."
            )
        if not versions:
            return Panel.of(today or [x.known_on(day) for x in self.histories], calendar, day)
        # The last version of each week before, however often they come.
        before = {bisect_right(published, published[-1] - 7 * k) for k in range(1, _VERSIONS + 1)}
        earlier = [self._version(published[place - 1]) for place in sorted(before) if place]
        panel = Panel.of(today or self._version(published[-1]), calendar, day)
        return panel.learning_from([Panel.of(each, calendar, day) for each in earlier])


def calendar_of(observations: Observations, histories: Sequence[History]) -> Calendar:
    return Calendar.of(histories, observations.periods[histories[0].name] == "month")


def forecast(request: Request, as_of: dt.date | None) -> PeriodForecast:
    source = _Source(request, as_of)
    study, observations = source.study, source.observations
    observations.tell()
    day = study.day(as_of) if as_of else source.histories[0].last_day
    if observations.versions and not as_of:
        day = max(day, study.day(from_ordinal(observations.versions[-1])))
    panel = source.known_on(day, source.histories)
    made = make_round(panel, day, request.methods, request.periods, source.hub)
    absent = {
        code: observations.skipped.get(code) or made.left_out.get(code) for code in source.codes
    }
    warnings = by_text({c: [f"no forecast, because {why}"] for c, why in absent.items() if why})
    codes = [code for code in source.codes if not absent[code]]
    if not codes:
        raise InputError(f"{listing(warnings, 3)} Choose other regions, or other data.")
    if made.task:
        made.task.check("location", codes, " ".join([*warnings, "Check --regions and the data."]))
    if panel.ends[-1] < panel.calendar.latest(day):
        warnings.append(f"The last whole count is of {study.date(panel.ends[-1])}. Is it current?")
    notes = by_text({code: observations.notes[code] for code in codes})
    return PeriodForecast(study, source.target, made, codes, source.warnings + warnings, notes)


def _attempt(
    panel: Panel, day: int, methods: Sequence[str], periods: int | None, hub: Hub | None
) -> Round | str:
    try:
        return make_round(panel, day, methods, periods, hub)
    except NoRoundError as error:
        return str(error)


def backtest(
    request: Request,
    period: tuple[dt.date, dt.date],
    choice: ClusterChoice,
    truth: Sequence[History] | None,
    compare: Sequence[PathLike],
) -> PeriodBacktest:
    source = _Source(request, None)
    source.observations.tell()
    study, (first, last) = source.study, map(source.study.day, period)
    if first <= 0:
        raise InputError(f"The study starts on {study.start}. Begin later, or change `start`.")
    calendar = source.calendar_on(first)
    offset = first - calendar.latest(first)  # each round is made so many days after a period ends
    days = (calendar.ends(first - offset, last - offset) + offset).tolist()
    methods, known = request.methods, source.known_on(days[0])
    needed = pooled.periods_needed("autoregression", len(known.codes), MOST_PERIODS)
    if methods == pooled.METHODS and len(known.ends) < needed:
        methods = [name for name in methods if name != "autoregression"]
        source.warnings.append(f"autoregression is not scored: it needs {needed} earlier counts.")
    calls = ((source.known_on(x), x, methods, request.periods, source.hub) for x in days)
    with choice.client() as client:
        attempts = list(map_in_order(_attempt, calls, client))
    rounds = list({x.reference: x for x in reversed(attempts) if isinstance(x, Round)}.values())[
        ::-1
    ]
    reasons = [each for each in attempts if isinstance(each, str)]
    warnings = [f"{counted(len(reasons), 'round')} left out. The first: {x}" for x in reasons[:1]]
    latest = truth or source.histories
    known = Panel.of(latest, calendar, latest[0].last_day)
    scores = frame([row for each in rounds for row in each.scores(known, source.codes)])
    if scores.empty:
        raise InputError(f"No forecast could be scored. {listing(warnings)} Choose another period.")
    if compare:
        scores = compared(scores, compare, study, source.target)
    return PeriodBacktest(study, source.target, rounds, known, scores, source.warnings + warnings)
