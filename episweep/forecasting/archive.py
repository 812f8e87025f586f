"""A study's data, read once, as it stood on any day."""

import datetime as dt
from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.calendar import Calendar
from episweep.core.errors import InputError, suggest
from episweep.core.messages import by_text, log
from episweep.core.periods import Period
from episweep.core.ticks import from_ordinal
from episweep.forecasting.history import History
from episweep.forecasting.panel import calendar_of
from episweep.kernels.losses.targets import gaps_key
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.observations import Observations, observe
from episweep.regions.series.daily import Series, describe_falls
from episweep.study.loading import known_on, revise, with_reading
from episweep.study.loss import Likelihood
from episweep.study.model.strata import base_of
from episweep.study.regions import Regions
from episweep.study.schema import Study


class Snapshot(NamedTuple):
    observations: Observations
    histories: list[History]  # falls are left in; `History` repairs them origin by origin

    @property
    def calendar(self) -> Calendar:
        is_monthly = self.observations.periods[self.histories[0].name] == "month"
        return calendar_of(self.histories, is_monthly)

    @property
    def completed(self) -> list[History]:
        """What forecasts start from: with `nowcast`, the reports that are still to come are in."""
        late = self.observations.completeness
        return [x.completed(late.get((x.region.code, x.name))) for x in self.histories]

    def settled(self, last: int) -> tuple[list[History], list[str]]:
        """Return what scores forecasts up to the day `last`, and warnings of what is left out."""
        truths = []
        notes = {}
        for history in self.histories:
            code = history.region.code
            study = history.study
            late = self.observations.completeness.get((code, history.name))
            date = from_ordinal(late.first_unsettled) if late and late.first_unsettled else None
            if date and study.day(date) <= last:
                history = history.unknown_after(study.day(date) - 1)
                notes[code] = [f"the counts from {date} on are not final, and score no forecast."]
            truths.append(history)
        return truths, by_text(notes)


class Archive:
    def __init__(
        self, study: Study, files: ReadOnce, regions: Regions = None, observable: str | None = None
    ) -> None:
        self.study = study
        self.name = series_name(study, observable)
        self._repair = any(source.falls == "repair" for source in study.data)
        self._incomplete = max((source.incomplete or 0 for source in study.data), default=0)
        self._study = _reading(study, self.name)
        self._files = files
        self._regions = regions
        self._snapshots: dict[dt.date | None, Snapshot] = {}
        self._passed_over: dict[dt.date, dt.date] = {}  # each broken version, and the one before

    def basis(self) -> list[object]:
        """List all that the series and their fits depend on, as JSON can hold it."""
        observations = self.until(None).observations
        # The study that was read holds the values of its inputs, and its populations.
        studies = [self.study.to_dict(), observations.study.to_dict()]
        return [studies, observations.checksums, list(observations.series), self.name]

    def until(self, date: dt.date | None) -> Snapshot:
        """Return all that was dated and published by then. None stands for the whole file."""
        if date not in self._snapshots:
            self._snapshots[date] = self._read_or_pass_over(date)
        return self._snapshots[date]

    def known_on(self, day: int, latest: Snapshot) -> list[History]:
        """Return the series that a forecaster had on `day`, which is not after `latest`.

        Without versions, these may run on beyond `day`. No method reads past its origin.
        """
        versions = latest.observations.versions
        if not versions:
            return [self._less_incomplete(history, day) for history in latest.histories]
        published = bisect_right(versions, self._study.date(day).toordinal())
        if not published:
            raise InputError(
                f"The data's first version is of {from_ordinal(versions[0])}. Begin then or later."
            )
        return self.until(from_ordinal(versions[published - 1])).completed

    def to_fit(self, date: dt.date | None, regions: Regions) -> Observations:
        """Return what `run --as-of` would fit, with all the study's series and its own loss.

        Without a date, it is what `run` would fit of all the data.
        """
        study = self.study
        if date is None and study.ahead is not None and study.fit_until is None:
            return observe(study, self._files, regions, choose_step=True)
        date = date or study.date(self.until(None).histories[0].last_day)
        if self._passed_over:
            date = self._passed_over.get(self._published_by(date)[-1], date)
        if study.ahead is None and study.day(date) > study.horizon:
            study = revise(study, ahead=0)
        study = known_on(study, date)
        if not self.study.simulated or self._files.data is not None:
            # The study's own sources, since their files are parsed already.
            study = study.model_copy(update={"data": self.study.data, "fit_until": None})
        return observe(study, self._files, regions, until=date, choose_step=True)

    def _less_incomplete(self, history: History, day: int) -> History:
        """Return the history without the periods up to `day` that `incomplete` leaves out, nor
        any later one."""
        reports = np.flatnonzero(np.isfinite(history.series[history.name]))
        if not self._incomplete or not len(reports):
            return history
        start = self._study.start.toordinal()
        due = Period.of(start + reports).due(start + reports, start, start + day) - start
        complete = due[due <= day][: -self._incomplete]
        return history.unknown_after(int(complete[-1]) if len(complete) else -1)

    def _read_or_pass_over(self, date: dt.date | None) -> Snapshot:
        """Read a version.

        Agencies do publish broken ones, and a forecaster then has only the one before.
        """
        try:
            return self._read(date)
        except InputError as error:
            if date is None:
                raise
            published = self._published_by(date)
            if len(published) < 2:
                raise
            before, broken = published[-2:]
            snapshot = self._read(before)
            self._passed_over[broken] = before
            log.warning(
                "The version of %s is passed over for that of %s. %s", broken, before, error
            )
            return snapshot

    def _published_by(self, date: dt.date) -> list[dt.date]:
        versions = self.until(None).observations.versions
        return [from_ordinal(x) for x in versions if x <= date.toordinal()]

    def _read(self, date: dt.date | None) -> Snapshot:
        name = self.name
        observations = observe(self._study, self._files, self._regions, until=date, all_days=True)
        study = observations.study
        histories = []
        for region in observations.regions:
            series = observations.series[region.code]
            since = observations.since.get((region.code, name))
            is_level = name in observations.levels
            if is_level:
                series, since = _as_new_counts(series[name], name, study.start)
            elif fall := describe_falls(Series(study.start.toordinal(), series[name])):
                repaired = ", which is repaired" if self._repair else ""
                observations.notes[region.code].append(f"{name} {fall}{repaired}.")
            history = History(study.only(region), region, series, name, self._repair, since)
            ratio = observations.ratios.get(base_of(name))
            histories.append(replace(history, is_level=is_level, ratio=ratio))
        return Snapshot(observations, histories)


def _as_new_counts(levels: Floats, name: str, start: dt.date) -> tuple[dict[str, Floats], int]:
    """Return a level's reports as a running total, and the day before its first period.

    The methods then take them as they take counts. A report that is due and lacking is unknown.
    """
    zero = start.toordinal()
    days = np.flatnonzero(np.isfinite(levels))
    period = Period.of(zero + days) if Period.of(zero + days).days else Period(1)
    due = period.due(zero + days, zero + days[0], zero + len(levels) - 1) - zero
    period_of_day = np.searchsorted(due, np.arange(len(levels)))
    is_unknown = np.append(np.isnan(levels[due]), False)[period_of_day]

    so_far = np.nancumsum(levels)
    series = {name: np.where(np.isfinite(levels), so_far, np.nan)}
    if is_unknown.any():
        series[gaps_key(name)] = np.where(is_unknown, so_far, np.nan)
    return series, period.before(zero + int(days[0])) - zero


def _reading(study: Study, name: str) -> Study:
    """Return the study, changed so that it reads the series `name` with its falls."""
    study = with_reading(study, falls="keep")
    if name in study.fitted:
        return study
    if name != base_of(name):  # a stratum of a series that the study does not fit
        loss = study.loss.model_copy(
            update={"name": "poisson", "observables": {base_of(name): 1.0}}
        )
        return study.model_copy(update={"loss": loss, "project": None})
    weight = Likelihood(distribution="poisson", values="new") if study.loss.is_likelihood else 1.0
    loss = study.loss.model_copy(update={"observables": {name: weight}})
    if name in single_observables(study):
        return revise(study, loss=loss)
    # The methods that need no model take any series.
    model = study.model.model_copy(update={"observe": {name: "0"}, "outcomes": {}})
    return study.model_copy(update={"model": model, "loss": loss, "project": None})


def single_observables(study: Study) -> list[str]:
    """Return the observables that have no strata."""
    return [name for name in study.model.observe if not study.model.shapes.dims(name)]


def series_name(study: Study, observable: str | None) -> str:
    if observable and observable != base_of(observable):
        observed = [name for name in study.model.observe if name == base_of(observable)]
        strata = study.model.shapes.flat(observed)
        if observable not in strata:
            raise InputError(
                f"The model has no stratum '{observable}'. {suggest(observable, strata)}"
            )
    return observable or study.main
