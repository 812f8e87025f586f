"""The first screen of a page, which is also what it prints: where things are rising or falling,
how fast and how surely, and what comes next."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from episweep.core.messages import counted
from episweep.core.periods import period_noun
from episweep.forecasting.situation import TRENDS
from episweep.regions.files.vocabulary import is_total
from episweep.report.charts import glances as charts
from episweep.report.draw.plot import Plot
from episweep.report.pages.glances import Glance, added_up, most_worrying_first, with_stale_marked
from episweep.report.words import (
    Amounts,
    all_regions,
    capitalised,
    date_text,
    in_words,
    series_noun,
)
from episweep.study.schema import Study

_NEARLY_ALL = 0.8  # of the parts' reports, that a region holds if it is their whole
_MOST_RISING = 5  # regions that are all named
_MOST_NAMED = 3  # of others, or of more
_MOST_DETAILED = 60
_DETAILED_OF_MANY = 12


def detailed_among(codes: Sequence[str]) -> Sequence[str]:
    """Return the regions that get all their charts: of very many, only the first."""
    return codes if len(codes) <= _MOST_DETAILED else codes[:_DETAILED_OF_MANY]


@dataclass(frozen=True, eq=False)
class Brief:
    study: Study
    series: str
    amounts: Amounts
    regions: list[Glance]  # the most worrying first
    parts: list[Glance]  # those that contain no other
    total: Glance | None  # the whole, or the sum of the parts, or the only region
    where: str  # of the total, as it follows a number in a sentence

    @classmethod
    def of(
        cls,
        study: Study,
        series: str,
        glances: Sequence[Glance],
        parts: Collection[str],
        amounts: Amounts,
        can_be_added: bool,
    ) -> "Brief":
        regions = most_worrying_first(with_stale_marked(glances))
        of_parts = [glance for glance in regions if glance.code in parts] or regions
        wholes = [glance for glance in regions if glance.code not in parts and not glance.is_stale]
        whole = max(wholes, key=lambda glance: glance.reports.latest, default=None)
        if len(regions) == 1:
            name = regions[0].name
            where = "" if name == "all" else f"in {name}"
            return cls(study, series, amounts, regions, of_parts, regions[0], where)

        total = None
        where = ""
        if can_be_added:
            total, count = added_up(of_parts)
            where = f"in {all_regions(count)} together"
            if count < len(of_parts):
                where = f"in the {counted(count, 'region')} with recent reports"
        if whole and (not total or whole.reports.latest >= _NEARLY_ALL * total.reports.latest):
            total = whole
            where = "in total" if is_total(whole.name) else f"in {whole.name} as a whole"
        return cls(study, series, amounts, regions, of_parts, total, where)

    @property
    def noun(self) -> str:
        return series_noun(self.series)

    @property
    def subject(self) -> str:
        """What is rising or falling, in the plural."""
        if not self.noun:
            return "Reports"
        if self.noun.endswith("s"):
            return capitalised(self.noun)
        return f"Reports of {self.noun}"

    @property
    def title(self) -> str:
        last = self.study.date(max(glance.last_day for glance in self.regions))
        where = f"in {counted(len(self.parts), 'region')}" if self.regions[1:] else self.where
        return f"{self.subject} {where}".strip() + f", to {date_text(last)}"

    @property
    def ranks(self) -> dict[str, int]:
        return {trend: rank for rank, trend in enumerate(TRENDS)}

    @property
    def leading(self) -> Glance:
        """The region that stands for all where they are not added: the whole, or the first."""
        return self.total if self.total and self.total.code else self.parts[0]

    @property
    def has_forecast(self) -> bool:
        return any(glance.next for glance in self.regions)

    @property
    def stale(self) -> str:
        names = [glance.name for glance in self.parts if glance.is_stale]
        return in_words(names) if names else ""

    @property
    def rising(self) -> list[Glance]:
        return [glance for glance in self.parts if glance.growth.trend.endswith("rising")]

    @cached_property
    def by_trend(self) -> dict[str, str]:
        """The regions that have each trend, in words. Those that rise are named."""
        current = [glance for glance in self.parts if not glance.is_stale]
        groups: dict[str, str] = {}
        for trend in TRENDS:
            names = [glance.name for glance in current if glance.growth.trend == trend]
            leads = trend.endswith("rising") and not groups
            if len(names) > (_MOST_RISING if leads else _MOST_NAMED):
                every = "all " if len(names) == len(self.parts) else ""
                first = f", led by {in_words(names[:_MOST_NAMED])}" if leads else ""
                groups[trend] = f"{every}{counted(len(names), 'region')}{first}"
            elif names:
                groups[trend] = in_words(names)
        return groups

    @property
    def chart(self) -> Plot:
        """That of the total, or else of the most worrying region."""
        glance = self.total or self.parts[0]
        where = self.where if self.total else f"in {glance.name}"
        plot = charts.overview(self.study.start, glance, self.unit_of(glance))
        plot.caption = f"{self.subject} {where}".strip() + f". {plot.caption}"
        return plot

    def thumbnail(self, glance: Glance) -> Plot:
        return charts.thumbnail(self.study.start, glance)

    def unit_of(self, glance: Glance) -> str:
        noun = self.noun or "reports"
        if glance.reports.is_level:
            return noun
        period = period_noun(glance.reports.period)
        return f"{noun} in {period}" if period.endswith("days") else f"{noun} a {period}"

    def when(self, end: int, days: int) -> str:
        """Name a period, such as "in the week to 18 January", or a day."""
        date = date_text(self.study.date(end), with_year=False)
        return f"on {date}" if days == 1 else f"in the {period_noun(days)} to {date}"
