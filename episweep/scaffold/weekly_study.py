"""A first study for the weekly job: a renewal model whose transmission walks, and a likelihood.

Its priors are the same for every disease. They were chosen on the backtests in the manual's page on
forecast methods.
"""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from episweep.core.errors import InputError, brief
from episweep.core.messages import counted
from episweep.core.periods import Period
from episweep.core.seasons import FEWEST_REGIONS, YEAR
from episweep.regions.dataset import Dataset
from episweep.scaffold.first_study import CommentedKey, Guess, check_series_name
from episweep.scaffold.imported import ImportedRows
from episweep.scaffold.signals import Signal
from episweep.study.writing import flow_text

_STEPS_BEHIND = 12  # of the walk, that are fitted
_STEPS_AHEAD = 4
_FOUR_MONTHS = 123  # days, at the most
_STAY = 6  # days in a bed
_SDS = 5  # of a delay, in which it brings in nearly all its reports
_DATED_INPUTS = ("usual_growth", "growth_of_all")
_SHORT_DELAY = (2.0, 1.0)


class Interval(NamedTuple):
    """A gamma distribution of days."""

    mean: float
    sd: float

    @classmethod
    def parse(cls, given: str | Sequence[float] | None, flag: str) -> "Interval | None":
        if given is None:
            return None
        try:
            mean, sd = map(float, given.split(",") if isinstance(given, str) else given)
        except (TypeError, ValueError):
            mean = sd = math.nan
        if not (0.5 <= mean <= 100 and 0 < sd <= 100):
            raise InputError(
                f"{flag} is {brief(given)}. Give a mean of 0.5 to 100 days and an sd, such as 4,2."
            )
        return cls(mean, sd)


@dataclass(frozen=True)
class WeeklyStudy:
    signals: list[Signal]  # the first is projected
    knows_population: bool
    generation: Interval | None
    stated_delay: Interval | None
    imported: ImportedRows | None

    @classmethod
    def of(cls, dataset: Dataset, names: Sequence[str], *facts: Any) -> "WeeklyStudy":
        for name in names:
            check_series_name(name)
        study = cls([Signal.of(dataset, name) for name in names], *facts)
        if len(study.report_days) < 3:
            raise InputError(
                f"{dataset.name} has under three reports of {names[0]}, or none above 0. Add more."
            )
        if study.imported and study.main.kind != "new":
            raise InputError(f"{names[0]} is a level, so none of it is imported. Use `filter`.")
        return study

    @property
    def main(self) -> Signal:
        return self.signals[0]

    @property
    def report_days(self) -> np.typing.NDArray[np.intp]:
        values = self.main.longest.values
        return np.flatnonzero(np.isfinite(values) & np.any(values > 0))

    @property
    def step(self) -> int:
        """The days for which each value of the walk holds."""
        series = self.main.longest
        period = Period.of_latest(series.first + self.report_days)
        return max(period.days, 7)

    @property
    def delay(self) -> Interval:
        """Alone, a series dates R by its own reports. Beside others, it must keep its place."""
        usual = self.main.usual_delay
        unstated = Interval(usual, usual / 2) if self.signals[1:] else Interval(*_SHORT_DELAY)
        return self.stated_delay or unstated

    @property
    def has_earlier_waves(self) -> bool:
        return bool(np.ptp(self.report_days) >= YEAR / 2)

    @property
    def has_many_regions(self) -> bool:
        return len(self.main.regions) >= FEWEST_REGIONS

    @property
    def follows_others(self) -> bool:
        return self.has_many_regions and self.step == 7

    def guess(self) -> Guess:
        series = self.main.longest
        days = self.report_days
        first = series.date(days[0])
        last = series.date(days[-1])
        behind = _STEPS_BEHIND * self.step
        guess = Guess(self.main.name, max(first, last - dt.timedelta(behind - 1)), last, [])
        guess.reasons = self._reasons()
        guess.model_file = self._model_text()

        is_monthly = Period.of_latest(series.first + days).monthly
        first_period = series.first + days[0] - series.period.before(series.first + days[0])
        start = first - dt.timedelta(int(first_period) + self._lead_in() + self.step - 1)
        likelihoods = {x.name: x.likelihood(self._scatter(x)) for x in self.signals}
        guess.keys = [
            ("model", "model.yaml", "a path relative to this file"),
            ("start", start, "day 0, until `behind` moves it"),
            ("fit_from", first, "the first fitted date, likewise"),
            ("behind", behind, "the last so many days are fitted"),
            ("ahead", _FOUR_MONTHS if is_monthly else _STEPS_AHEAD * self.step, "days projected"),
            ("loss", {"name": "likelihood", "observables": likelihoods}, ""),
            ("project", self.main.name, "the series that is forecast"),
            self._forecast_key(),
            ("inputs", self._inputs(), "each run learns these from the reports"),
            ("samples", 256, "draws from the priors, among which the sampler finds its start"),
        ]
        guess.parameters = self._parameters()
        return guess

    def _reasons(self) -> list[str]:
        reasons = [signal.description for signal in self.signals]
        reasons.append(f"Transmission has a value for every {counted(self.step, 'day')}.")
        if not self.generation:
            reasons.append("The generation interval is unknown, which widens Rt: put in your own.")
        if not self.stated_delay:
            reasons.append("The delay from infection to report is a guess. It dates Rt.")
        if self.imported:
            reasons.append("Imported cases infect others, but Rt counts only the local ones.")
        return reasons

    def _lead_in(self) -> int:
        """Return the days before the first report in which the delays fill."""
        reaches = [self.delay.mean + _SDS * self.delay.sd]
        reaches += [signal.usual_delay * (1 + _SDS / 2) for signal in self.signals[1:]]
        longest = max(reaches)
        if any(signal.kind == "beds" for signal in self.signals):
            longest += _STAY * (1 + _SDS / 2)
        return 7 * math.ceil(longest / 7)

    def _forecast_key(self) -> CommentedKey:
        is_rich = self.has_many_regions and np.ptp(self.report_days) >= YEAR
        if (
            is_rich
            and self.main.longest.period.days >= 7
            and not (self.signals[1:] or self.imported)
        ):
            return "forecast", "ensemble", "it learns from all regions and seasons; or posterior"
        return "forecast", "posterior", "this model's own; or ensemble"

    def _scatter(self, signal: Signal) -> str:
        return "scatter" if signal is self.main else f"scatter_{signal.name}"

    def _inputs(self) -> dict[str, dict[str, str]]:
        inputs = {f"first_{x.name}": {"learnt": "first", "of": x.name} for x in self.signals}
        if self.has_earlier_waves:
            inputs |= {"usual_peak": {"learnt": "peak"}, "usual_growth": {"learnt": "season"}}
        if self.follows_others:
            inputs["growth_of_all"] = {"learnt": "all"}
        return inputs

    def _walk(self) -> dict[str, Any]:
        """Return a walk of a daily growth rate. The longer its steps, the less they show of it."""
        slowing = math.sqrt(self.step / 7)
        return {
            "walk": self.step,
            "scale": "linear",
            "first": f"normal(0, {0.06 / slowing:.2g})",
            "sd": f"gamma(4, {200 * slowing:.3g})",
            "toward": 0,
            "persistence": "beta(4, 2)",
        }

    def _parameters(self) -> list[CommentedKey]:
        generation = self.generation.mean if self.generation else "lognormal(log(4), 0.4)"
        parameters: list[CommentedKey] = [
            ("trend", self._walk(), ""),
            ("t_generation", generation, "mean days from one infection to the next"),
        ]
        if self.generation:
            parameters.append(("sd_generation", self.generation.sd, "their sd"))
        parameters += [
            ("t_delay", self.delay.mean, f"mean days from an infection to its {self.main.name}"),
            ("sd_delay", self.delay.sd, "their sd"),
            ("first_factor", "lognormal(0, 2)", "day 0's infections, in times the first reports"),
        ]
        if self.has_earlier_waves:
            parameters.append(
                ("braking", "normal(0.05, 0.025)", "growth a day lost at the usual peak")
            )
        if self.knows_population:
            parameters.append(("reported", "beta(2, 4)", "the share of infections that is counted"))
        if self.imported:
            parameters.append(("import_trend", self._walk(), ""))
            parameters.append(("import_factor", "lognormal(0, 2)", "as `first_factor`, of imports"))
        for signal in self.signals[1:]:
            delay = f"lognormal(log({signal.usual_delay}), 0.3)"
            parameters.append((f"t_{signal.name}", delay, "mean days from an infection to it"))
            parameters.append((f"factor_{signal.name}", "lognormal(0, 2)", "its size"))
        if any(signal.kind == "beds" for signal in self.signals):
            parameters.append(("t_stay", f"lognormal(log({_STAY}), 0.3)", "mean days in a bed"))
        for signal in self.signals:
            about = f"the relative sd of {signal.name}, beyond that of counting"
            parameters.append((self._scatter(signal), "lognormal(log(0.13), 0.6)", about))
        return parameters

    def _model_text(self) -> str:
        import jinja2

        imported = self.imported
        initial: dict[str, Any] = {"C": 0}
        if self.has_earlier_waves:
            initial["recent"] = "I0"
        compartments: Any = list(initial)
        of_imports = {}
        if imported:
            initial["arriving"] = f"import_factor * first_{self.main.name} / reported"
            compartments = {name: [] for name in initial} | {"C": [imported.STRATUM]}
            of_imports = {
                "strata": flow_text({imported.STRATUM: [imported.local, imported.imported]}),
                "local": flow_text(f"C[{imported.local!r}]"),
                "imported": flow_text(f"C[{imported.imported!r}]"),
            }
        named = [name for name, _, _ in self._parameters() if not name.startswith("scatter")]
        inputs = {name: ["t"] if name in _DATED_INPUTS else [] for name in self._inputs()}

        environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
        environment.filters["key"] = flow_text
        template = Path(__file__).with_name("weekly_model.yaml.j2").read_text(encoding="utf-8")
        return environment.from_string(template).render(
            signals=self.signals,
            main=self.main,
            origin=bool(imported),
            knows_population=self.knows_population,
            follows_others=self.follows_others,
            has_earlier_waves=self.has_earlier_waves,
            compartments=flow_text(compartments),
            initial=flow_text(initial),
            inputs=flow_text(inputs),
            parameters=flow_text(list(dict.fromkeys(["R", *named, "reported", "depletion"]))),
            sd_generation="sd_generation" if self.generation else "t_generation / 2",
            infections="infected_here + arriving" if imported else "infected_here",
            **of_imports,
        )
