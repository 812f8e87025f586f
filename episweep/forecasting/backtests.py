"""Forecasts by day from each day of a period, scored against what was reported later."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from episweep.analysis.tables import Row, frame
from episweep.checkpoints import Journal, iterate
from episweep.errors import InputError, listing
from episweep.forecasting import posterior
from episweep.forecasting.archive import Archive, Snapshot
from episweep.forecasting.forecasts import paper_curves
from episweep.forecasting.history import History
from episweep.forecasting.methods import DailyMethods, Prediction, use_model
from episweep.forecasting.rescaled import Constants
from episweep.forecasting.results import Backtest, RegionByDay
from episweep.forecasting.scores import BASELINE, score
from episweep.messages import by_text
from episweep.parallel import Client, map_in_order


class _Scored(NamedTuple):
    scores: list[Row]
    detail: RegionByDay  # with the first method's forecast from every seventh origin
    warnings: list[str]


@dataclass
class _Tally:
    """What the origins so far have given."""

    scores: list[Row] = field(default_factory=list)
    shown: dict[int, Prediction] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)  # why an origin is not scored


def backtest_region(
    truth: History,
    known: Mapping[int, History | None],
    names: Sequence[str],
    days: int,
    constants: Sequence[Constants] | None,
    fitted: Mapping[int, Prediction | str],
) -> _Scored:
    """`known` is the series as it stood at each origin, and `fitted` the posterior's forecast.

    Only forecasts that every method made are scored, so that all face the same days.
    """
    origins = sorted(known)
    unrevised = DailyMethods(truth, origins[-1], constants)  # its one sweep serves all origins

    @lru_cache(maxsize=1)
    def methods_at(origin: int) -> DailyMethods:
        history = known[origin]
        if history is None or history is truth:
            return unrevised
        return DailyMethods(history.reaching(origin), origin, constants)

    def predict(name: str, origin: int) -> Prediction | str:
        if known[origin] is None:
            return "no data had been published for it"
        if name == posterior.NAME:
            return fitted[origin]
        return methods_at(origin).predict(name, origin, days)

    def score_next(tally: _Tally, number: int) -> _Tally:
        origin = origins[number]
        results = {name: predict(name, origin) for name in names}
        made = {name: x for name, x in results.items() if isinstance(x, Prediction)}
        if len(made) < len(names):
            tally.reasons.append(next(x for x in results.values() if isinstance(x, str)))
            return tally
        if number % 7 == 0:
            tally.shown[origin] = made[names[0]]
        tally.scores += _scores(truth, origin, days, made)
        return tally

    tally = iterate(score_next, _Tally(), len(origins))
    warnings = []
    if reasons := tally.reasons:
        warnings.append(f"{len(reasons)} origins are not scored; at the first, {reasons[0]}.")
    published = [origin for origin in origins if known[origin]]
    methods = methods_at(published[-1]) if published else unrevised
    reported = methods.history.last_report(origins[-1])
    curves = paper_curves(methods, reported) if reported and use_model(names) else []
    return _Scored(tally.scores, RegionByDay(truth, tally.shown, curves, []), warnings)


def _scores(
    truth: History, origin: int, days: int, made: Mapping[str, Prediction]
) -> Iterator[Row]:
    coming = slice(origin + 1, origin + days + 1)
    totals = truth.series[truth.name][coming]
    whole = np.cumsum(truth.unknown[coming]) == 0  # no unknown count is missing from the total
    for i in np.flatnonzero(np.isfinite(totals) & whole).tolist():
        scores = {name: score(x.levels, x.cumulative[i], totals[i]) for name, x in made.items()}
        task = {"region": truth.region.code, "origin": origin, "horizon": i + 1}
        for name, own in scores.items():
            yield {"method": name, **task, **own, "baseline": scores[BASELINE]["wis"]}


def _by_posterior(
    archive: Archive,
    known: Mapping[str, Mapping[int, History | None]],
    days: int,
    client: Client | None,
    journal: Journal,
) -> tuple[dict[str, dict[int, Prediction | str]], list[str]]:
    """By region and origin, the forecast or why there is none; and where it is unsettled."""
    date, origins = archive.study.date, list(next(iter(known.values()), ()))
    histories = [{code: x for code in known if (x := known[code][day])} for day in origins]
    wanted = [
        posterior.Wanted(date(origin), date(origin + days), list(own))
        for origin, own in zip(origins, histories, strict=True)
    ]
    found: dict[str, dict[int, Prediction | str]] = {code: {} for code in known}
    unsettled, every = [], posterior.fits(archive, wanted, client, journal)
    for origin, own, fits in zip(origins, histories, every, strict=True):
        unsettled += fits.unsettled
        for code, history in own.items():
            if code in fits.failed:
                found[code][origin] = fits.failed[code].removesuffix(".")
                continue
            methods = DailyMethods(history.reaching(origin), origin, None, fits.trajectories[code])
            found[code][origin] = methods.predict(posterior.NAME, origin, days)
    return found, unsettled


def make_backtest(
    archive: Archive,
    latest: Snapshot,
    methods: Sequence[str],
    period: tuple[dt.date, dt.date],
    days: int,
    constants: Sequence[Constants] | None,
    client: Client | None,
    for_fits: Client | None,
    journal: Journal,
) -> Backtest:
    observations, study = latest.observations, latest.observations.study
    truths, not_final = latest.settled(study.day(period[1]) + days)
    codes = [truth.region.code for truth in truths]
    origins = range(study.day(period[0]), study.day(period[1]) + 1)
    known: dict[str, dict[int, History | None]] = {}
    for origin in origins:
        published = {history.region.code: history for history in archive.known_on(origin, latest)}
        for code in codes:
            known.setdefault(code, {})[origin] = published.get(code)

    fitted, unsettled = _by_posterior(
        archive, known if posterior.NAME in methods else {}, days, for_fits, journal.part("fits")
    )
    calls = (
        (truth, known[code], methods, days, constants, fitted.get(code, {}))
        for code, truth in zip(codes, truths, strict=True)
    )
    scored = map_in_order(backtest_region, calls, client, journal=journal.part("regions"))
    regions = dict(zip(codes, scored, strict=True))
    skipped = {code: [f"not scored, because {why}"] for code, why in observations.skipped.items()}
    warnings = by_text(skipped | {code: each.warnings for code, each in regions.items()})
    warnings += not_final + by_text(posterior.about_unsettled(unsettled))
    rows = [row for each in regions.values() for row in each.scores]
    if not rows:
        raise InputError(
            f"No forecast could be scored. {listing(warnings, 3)} Choose another period."
        )
    rows.sort(key=lambda row: methods.index(row["method"]))
    detail, notes = {code: x.detail for code, x in regions.items()}, by_text(observations.notes)
    return Backtest(study, methods, period, truths[0].name, frame(rows), detail, warnings, notes)
