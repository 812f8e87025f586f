"""Which of the data's days a study fits: up to `fit_until`, or else as far as the data goes."""

import datetime as dt

from episweep.core.errors import InputError, listing
from episweep.regions.origins import FileReader, Simulator
from episweep.study.loading import revise
from episweep.study.regions import Regions
from episweep.study.schema import Study


def with_window(reader: FileReader | Simulator, regions: Regions) -> Study:
    """Return the reader's study, with its last fitted date, and the start and horizon that
    follow it."""
    study = reader.study
    if study.fit_until is None:
        study = revise(study, fit_until=reader.last_complete)
    for region in study.select(regions):
        end = study.last_fitted(region)
        if not reader.first <= end <= reader.last:
            raise InputError(
                f"`fit_until` is {end}, but the data runs from {reader.first} to {reader.last}. "
                "Choose a date in that range, or use other data."
            )
    _check_kinds(study, reader.levels)
    if study.behind and study.fit_until:
        start = study.fit_until - dt.timedelta(days=study.behind)
        study = _begun_on(study, reader.period_end(start))
    return study.model_copy(update={"ahead": None, "behind": None})  # they have done their work


def _begun_on(study: Study, start: dt.date) -> Study:
    """Unless it begins later already. A `fit_from` that `start` has passed is dropped."""
    if start <= study.start:
        return study

    def kept(first: dt.date | None) -> dt.date | None:
        return first if first and first > start else None

    regions = [x.model_copy(update={"fit_from": kept(x.fit_from)}) for x in study.regions]
    return revise(study, start=start, fit_from=kept(study.fit_from), regions=regions)


def _check_kinds(study: Study, levels: list[str]) -> None:
    new = [name for name in study.fitted if study.loss.of_new_counts(name)]
    if both := [name for name in levels if name in new]:
        raise InputError(
            f"`values: new` (or daily) in the loss needs running totals, but {listing(both)} is "
            "a level. Remove that key."
        )
    for name in (name for name in study.fitted if name not in (*new, *levels)):
        if study.behind or study.loss.by_weekday(name):
            raise InputError(
                f"`{'behind' if study.behind else 'weekday'}` needs each report by itself, and "
                f"{name} is fitted as a running total. Give its loss `values: new`."
            )


def about_later_reports(study: Study, last: dt.date, regions: Regions) -> list[str]:
    """`last` is the data's last day."""
    chosen = study.select(regions)
    ends = {region.code: study.last_fitted(region) for region in chosen}
    early = {code: end for code, end in ends.items() if end < last}
    if not early:
        return []
    whose = "" if len(early) == len(ends) else f" of {listing(early)}"
    dates = listing(sorted(set(early.values())))
    return [
        f"The data runs to {last}, but the fit{whose} ends on {dates}, so the later reports are "
        "not used. To follow the data, remove `fit_until`."
    ]
