"""What all the rounds of a forecast or a backtest share: the data, the calendar and the hub."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from episweep.checks.needs import require
from episweep.core.calendar import Calendar
from episweep.core.errors import InputError, listing
from episweep.core.front_end import option
from episweep.core.ticks import Tick
from episweep.forecasting.archive import Archive, series_name, single_observables
from episweep.forecasting.history import MOST_DAYS, History
from episweep.forecasting.hubs.tasks import Hub
from episweep.forecasting.hubs.units import check_units
from episweep.forecasting.methods import posterior
from episweep.forecasting.methods.rescaled import ConstantsLike, parse_constants
from episweep.forecasting.methods.table import BY_DAY, BY_PERIOD, Method
from episweep.forecasting.panel import Panel
from episweep.forecasting.rounds import (
    MOST_PERIODS,
    NoRoundError,
    Round,
    round_by_day,
    round_by_period,
)
from episweep.regions.files.fetching import DataLike, ReadOnce
from episweep.regions.inputs import measured_inputs
from episweep.study.base import date_argument
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.schema import Study


@dataclass(frozen=True)
class ForecastRequest:
    """The options of `forecast` and `backtest`."""

    study: Study
    methods: Sequence[str]  # none stands for the study's own, or in a backtest the usual ones
    days: int | None = None
    weeks: int | None = None
    observable: str | None = None
    constants: ConstantsLike = None
    data: "DataLike | ReadOnce | None" = None
    regions: Regions = None
    hub: PathLike | None = None
    round: str | dt.date | None = None

    @property
    def files(self) -> ReadOnce:
        return self.data if isinstance(self.data, ReadOnce) else ReadOnce(self.data)

    @property
    def own_method(self) -> str:
        return self.study.forecast_method(self.observable)


class Setting:
    def __init__(
        self, request: ForecastRequest, as_of: dt.date | None, is_backtest: bool = False
    ) -> None:
        study = request.study
        self.request = request
        self.constants = parse_constants(request.constants)
        self.warnings: list[str] = []
        files = request.files
        for name in request.methods or [request.own_method]:
            if is_backtest:
                _check_inputs(study, name)
            _check_study(study, name, series_name(study, request.observable), files)
        self.archive = Archive(study, files, request.regions, request.observable)
        stated = [source.as_of for source in study.data if source.as_of]
        if stated and not is_backtest and self.archive.until(None).observations.versions:
            as_of = max(stated)
        self.as_of = as_of
        self.by_day = self._is_by_day(days_decide=not is_backtest)
        if not self.by_day:
            if request.days and request.weeks is None:  # the weeks that hold so many days
                self.request = replace(request, days=None, weeks=math.ceil(request.days / 7))
            # The regions inform each other, so no forecast may depend on which are chosen.
            if request.regions is not None:
                self.archive = Archive(study, files, None, request.observable)
        self.latest = self.archive.until(as_of)
        self.study = self.latest.observations.study
        self.codes = [region.code for region in self.study.select(request.regions)]
        self.calendar = Calendar(self.study.start, 1) if self.by_day else self.latest.calendar
        self.is_level = self.latest.histories[0].is_level
        self._check_level()
        self.target = self._name_of_target()
        self.hub = Hub.read(request.hub, self.target, study.horizon_zero) if request.hub else None
        self._check_reach()
        if self.hub:
            self._suit(self.hub)
        self.warnings += self._about_the_calendar()

    def _is_by_day(self, days_decide: bool) -> bool:
        request = self.request
        if request.weeks is not None or request.hub:
            return False
        only_by_day = BY_DAY.keys() - BY_PERIOD.keys()
        if (request.days and days_decide) or only_by_day.intersection(request.methods):
            return True
        return self.archive.until(self.as_of).calendar.length == 1

    def _check_level(self) -> None:
        if not self.is_level:
            return
        name = self.archive.name
        if not self.by_day and self.calendar.length == 1:
            raise InputError(
                f"{name} is a daily level, which does not add up to weeks. Forecast it by day, or "
                "give weekly data."
            )
        for method in self.request.methods:
            if method in BY_DAY and BY_DAY[method].uses_lattice:
                raise InputError(
                    f"{method} forecasts a running total, and {name} is a level. Choose the method "
                    "ensemble or posterior."
                )

    def _name_of_target(self) -> str:
        name = self.archive.name
        if self.by_day:
            return name
        if self.study.target and name == self.study.main:
            return self.study.target
        if self.is_level:
            return f"wk {name}" if self.calendar.length == 7 else name
        return f"wk inc {name}" if self.calendar.length in (1, 7) else f"inc {name}"

    @property
    def most_days(self) -> int:
        return min(MOST_DAYS, len(self.constants)) if self.constants else MOST_DAYS

    def _check_reach(self) -> None:
        days = self.request.days
        weeks = self.request.weeks
        if days is not None and not 1 <= days <= self.most_days:
            why = ", as many as there are constants" if self.constants else ""
            raise InputError(f"days is {days}. Choose 1 to {self.most_days}{why}.")
        if weeks is not None and not 1 <= weeks <= MOST_PERIODS:
            raise InputError(f"weeks is {weeks}. Choose 1 to {MOST_PERIODS}.")

    def _about_the_calendar(self) -> Iterator[str]:
        study = self.study
        first = self.latest.observations.first
        is_daily = self.latest.calendar.length == 1
        if self.by_day and not is_daily:
            remedy = f"Use {option('--weeks')}."
            yield f"The data is not daily, and forecasts by day are poor on it. {remedy}"
        methods = self.request.methods or [self.request.own_method]
        learns_from_seasons = not self.by_day and list(methods) != ["posterior"]
        if learns_from_seasons and first and study.day(first) < -31:
            yield (
                f"The data begins on {first}, but only that after `start` ({study.start}) is used. "
                "An earlier `start` lets the forecast learn from earlier seasons."
            )
        if not self.by_day and is_daily and isinstance(study.start, Tick):
            yield "The times are taken for days, and seven of them make a week."

    def _suit(self, hub: Hub) -> None:
        calendar = self.calendar
        end = self.study.day(hub.week_end)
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
        histories = self.latest.histories
        panel = Panel.of(histories, self.calendar, histories[0].last_day)
        check_units(hub.tasks[-1], panel.aligned(self.codes), from_days=calendar.length == 1)

    def calendar_on(self, day: int) -> Calendar:
        """Return the periods of a round.

        By week, daily counts are added up into weeks that end on its day.
        """
        if self.calendar.length == 1 and not self.by_day:
            return replace(self.calendar, length=7, anchor=day)
        return self.calendar

    def round_on(
        self, day: int, histories: Sequence[History], methods: Mapping[str, Method], days: int
    ) -> Round:
        """Plan the round of a day on which `histories` were known. `days` is the default reach."""
        request = self.request
        panel = Panel.of(histories, self.calendar_on(day), day)
        if self.by_day:
            days = request.days or min(days, self.most_days)
            self._check_days_known(day, days, methods)
            return round_by_day(panel, day, days, self.target, self.is_level)
        named = date_argument(request.round, "round", self.study.start) if request.round else None
        planned = round_by_period(panel, day, request.weeks, self.target, self.hub, named)
        regions = len(planned.panel.codes)
        size = max(1, regions), max(*planned.steps, 4)
        needed, name = max((method.history_needed(*size), name) for name, method in methods.items())
        if not regions or len(panel.ends) < max(needed, 1 - min(planned.steps)):
            known = np.isfinite(panel.counts).sum(axis=0).max()
            raise NoRoundError(
                f"The history is too short: {name} needs {needed} counts by {panel.calendar.noun}, "
                f"and {planned.date(day)} gives {known}. Choose a later date, an earlier `start`, "
                f"or another {option('--method')}."
            )
        return planned

    def _check_days_known(self, day: int, days: int, methods: Mapping[str, Method]) -> None:
        study = self.study
        for name, method in methods.items():
            needed = method.history_needed(days, self.constants is None)
            if day < needed:
                raise InputError(
                    f"The history is too short: {name} needs {needed} days after `start` "
                    f"({study.start}), and {study.date(day)} gives {max(day, 0)}. Forecast from "
                    f"{study.date(needed)} or later."
                )


def _check_inputs(study: Study, method: str) -> None:
    measured = measured_inputs(study)
    if measured and method in BY_DAY and BY_DAY[method].uses_lattice:
        raise InputError(
            f"A backtest of {method} runs the model once for all origins, and so would foresee "
            f"{listing(measured)}. Score the method posterior, or give an input that was known in "
            "advance `planned: true`."
        )


def _check_study(study: Study, method: str, series: str, files: ReadOnce) -> None:
    """Refuse a method that uses the study's model, if it cannot."""
    if method == "posterior":
        posterior.check_study(posterior.as_fitted(study, files), series)
    if method not in BY_DAY or not BY_DAY[method].uses_lattice:
        return
    require(f"--method {method}", study)
    if series not in single_observables(study):
        how = " as one series" if series in study.model.observe else ""
        others = listing(single_observables(study)) or "another model"
        raise InputError(
            f"raw and rescaled use the model, which does not observe '{series}'{how}. Choose "
            f"{others}, or the method ensemble or naive."
        )
