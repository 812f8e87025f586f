"""A first study for a data file: its model, window, loss and ranges, guessed from the series."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from episweep.core.errors import InputError
from episweep.core.front_end import either, option
from episweep.core.messages import counted, log
from episweep.core.ticks import Tick
from episweep.regions.dataset import Dataset
from episweep.regions.series.daily import Series
from episweep.scaffold.outline import Outline, outline
from episweep.study.loading import builtin, load_model
from episweep.study.model.expressions import check_name
from episweep.study.writing import flow_text

_POINTS = 4_000_000  # in one region's lattice
_ALL_POINTS = 100_000_000
_PER = 10**6  # without a population, the model follows so many people, and `pool` scales them
CommentedKey = tuple[str, Any, str]  # a key, its value, and a comment


@dataclass
class Guess:
    name: str  # the series that is fitted
    first: dt.date
    last: dt.date
    reasons: list[str]
    keys: list[CommentedKey] = field(default_factory=list)
    parameters: list[CommentedKey] = field(default_factory=list)
    model_file: str | None = None  # if the built-in model has no observable of this name


def guess_study(dataset: Dataset, name: str, populations: Sequence[int]) -> Guess:
    """Guess a study. `populations` are the regions', or empty if they are not known."""
    every = [dataset.series(name, [region]) for region in dataset.regions]
    largest = max(every, key=lambda series: np.nanmax(series.values, initial=0))
    kind = dataset.counts(name)
    shape = outline(largest, kind == "level")
    if shape is None:
        raise InputError(
            f"{dataset.name} has no {name} above 0. Name another column with "
            f"{either('--column', '`columns`')}."
        )
    first = largest.date(shape.first)
    last = largest.date(shape.last)
    days = shape.last - shape.first + 1
    seasonal = largest.period.days >= 7 and days >= 120 and not isinstance(first, Tick)
    if seasonal:
        model = "sirs"
    elif name == "deaths" and kind != "level":
        model = "seir"
    else:
        model = "sir"
    new = kind == "new" or (kind == "cumulative" and shape.one_of_many)
    start = largest.date(shape.first - _lead_in(largest, shape, model, new, kind == "level"))
    what = {"level": "a level", "new": "new counts", "cumulative": "a running total"}[kind]
    wave = "the latest wave" if shape.one_of_many else "all of it"
    doubling = counted(round(math.log(2) / shape.growth), "day")
    reasons = [
        f"{name} is {what}, {largest.period.adjective}, and the study fits {wave}.",
        f"On the way up it doubled about every {doubling}, which sets the range of R0.",
        "The model, its fixed durations and all ranges are guesses: put in what you know.",
    ]
    guess = Guess(name, first, last, reasons)
    _observe(guess, model, kind == "level", knows_population=bool(populations))
    ahead = max(28, days // 3)
    if not populations:
        reasons.append(
            "No population is known, so `pool`, the most that could be counted, is fitted."
        )
    if not populations and not shape.has_peaked:
        ahead = 0
        source = either("`init` --populations FILE", "the data a column population")
        why = (
            "The counts have not turned yet, and where they will rests on the population, so the "
            f"study projects nothing. Give {source}, or {option('--posterior')} for a forecast."
        )
        reasons.append(why)
        log.info("%s", why)
    fitted = (last - start).days
    latest = largest.date(np.flatnonzero(np.isfinite(largest.values))[-1])
    until = None if last == latest else last
    loss = {"name": "poisson", "values": "new" if new else "cumulative", "observables": [name]}
    guess.keys += [
        *window_keys(start, first, until, ahead),
        ("loss", loss, ""),
        ("epsilons", ["1.5x", "1.2x"], "multiples of the best error"),
    ]
    axes = _axes(model, shape, start, fitted, populations, kind == "level", len(every) > 1)
    guess.parameters = _with_points(axes, min(_POINTS, _ALL_POINTS // len(every)))
    return guess


def window_keys(
    start: dt.date, first: dt.date, last: dt.date | None, ahead: int
) -> list[CommentedKey]:
    """Return the keys of the fitted days. Without `last`, the fit follows the data."""
    return [
        ("start", start, "day 0"),
        ("fit_from", first, "the first fitted date"),
        *([("fit_until", last, "the last; without it, the data's")] if last else []),
        ("ahead", ahead, "days from the last fitted date to the projection"),
    ]


def _lead_in(series: Series, shape: Outline, model: str, new: bool, level: bool) -> int:
    """Days from day 0 to the first fitted report: time for the model to reach it."""
    if level:
        return 1
    day = series.first + shape.first
    period = day - series.period.before(day)
    if new:  # the first report is a baseline, and deaths lag behind infections
        return period + (14 if model == "seir" else 0)
    built_up = math.log1p(series.values[shape.first]) / shape.growth
    return max(period, round(min(built_up, shape.last - shape.first, 120))) + 7 * (model == "seir")


def check_series_name(name: str) -> None:
    try:
        check_name(name)
    except ValueError as error:
        how = either("--column NAME=COLUMN", "`columns: {NAME: COLUMN}`")
        raise InputError(f"{error} Name the series with {how}.") from None


def _observe(guess: Guess, name: str, level: bool, knows_population: bool) -> None:
    model = load_model(name)
    source = "deaths" if name == "seir" else "infectious" if level else "cases"
    if guess.name == source and knows_population:
        guess.keys.append(("model", name, "a built-in name, or a path relative to this file"))
        return
    check_series_name(guess.name)
    guess.keys.append(("model", "model.yaml", f"the built-in {name}, observing {guess.name}"))
    text = builtin("models")[name].read_text(encoding="utf-8")
    formula = model.observe[source]
    if not knows_population:
        text = _with_pool(text)
        formula = re.sub(r"\b(reported|tau)\b", f"pool / {_PER}", formula)
    observed = f"observe:\n  {flow_text(guess.name)}: {formula}\n"
    guess.model_file = re.sub(r"(?m)^observe:\n(?: .*\n)+", lambda _: observed, text)


def _with_pool(text: str) -> str:
    """Rewrite a built-in model, so that one parameter stands for a share times the population."""
    text = re.sub(r"\bN\b", str(_PER), text)
    text = re.sub(r"(?m)^  reported: 1\n", "", text)
    text = re.sub(r"(?m)^  (reported|tau): .*", "  pool: the most that could be counted", text)
    text = re.sub(r"(?m)^(parameters: .*)\b(reported|tau)\b", r"\1pool", text)
    text = re.sub(r"(?m)^  peak: .*\n", "", text)
    text = text.replace("unit: people", "unit: people in a million")
    return f"# The compartments hold people in a million, as the population is unknown.\n{text}"


def _span(low: float, high: float, share: float, log: bool = True, **more: Any) -> dict[str, Any]:
    """Return an axis whose `points` are still only a share."""
    ends = {"from": float(f"{low:.3g}"), "to": float(f"{high:.3g}")}
    return ends | {"points": share} | ({"scale": "log"} if log else {}) | more


def _axes(
    model: str,
    shape: Outline,
    start: dt.date,
    days: int,
    populations: Sequence[int],
    level: bool,
    several: bool,
) -> list[CommentedKey]:
    rate = shape.growth
    t_i = 3 if model == "sirs" else 5
    if rate > 0.3:
        t_i = 2
    people = max(populations, default=0)
    fewest = 0.1 if model == "sirs" else 1e-3 if several else 0.03  # other regions may begin later
    seeds = _span(fewest, 30_000, 20) | ({"per_population": _PER} if people else {})
    seeding: CommentedKey = ("I0", seeds, "infectious on day 0, for each million people")
    least = shape.size / (30 if several else 3)

    def counted_share(name: str, meaning: str) -> CommentedKey:
        if not people:
            return "pool", _span(least, 3000 * shape.size, 60), "the most that could be counted"
        most = min(1.0, 3000 * shape.size / people)
        return name, _span(min(least / people, most / 10), most, 60), meaning

    def times(first: float, last: float, count: int) -> Any:
        chosen = sorted({round(x) for x in np.linspace(first, last, count)})
        if isinstance(start, Tick):
            return chosen
        return [start + dt.timedelta(day + 1) for day in chosen]

    if model == "sirs":
        swings = [0.03, 0.06, 0.1, 0.15, 0.22, 0.32]
        peaks = times(days / 2 - 165, days / 2 + 165, 12)
        return [
            ("R0", _span(0.9, 1.1 + 2.5 * rate * t_i, 24, log=False), "as a yearly mean"),
            ("t_I", t_i, "infectious days"),
            seeding,
            ("seasonality", swings, "the yearly swing in transmission"),
            ("t_peak", peaks, "transmission is highest on this day"),
            counted_share("reported", "share of the infections that is counted"),
        ]
    change: list[CommentedKey] = [
        ("alpha", _span(0.1, 1.3, 14, log=False), "transmission after the change, as a share"),
        ("t_alpha", times(0.15 * days, 0.85 * days, 7), "transmission changes on this day"),
    ]
    if model == "seir":
        return [
            ("t_I", 5, "infectious days"),
            ("t_total", 10, "latent plus infectious days"),
            ("R0", _span((1 + 1.5 * rate) ** 2, (1 + 14 * rate) ** 2, 22), ""),
            seeding,
            *change,
            counted_share("tau", "share of the removed who have died"),
        ]
    if level:  # its fall shows how long an infection lasts
        return [
            ("R0", _span(1.05, 4 + 12 * rate * t_i, 30), ""),
            ("t_I", _span(t_i / 3, t_i * 4, 24), "infectious days"),
            seeding,
            counted_share("reported", "share of the infectious who are counted"),
        ]
    return [
        ("R0", _span(1 + 0.2 * rate * t_i, 1 + 3 * rate * t_i, 22), ""),
        ("t_I", t_i, "infectious days"),
        seeding,
        *change,
        counted_share("reported", "share of the infections that is counted"),
    ]


def _with_points(axes: list[CommentedKey], budget: int) -> list[CommentedKey]:
    """Scale the ranges' lengths together, so that the lattice has about `budget` points."""
    ranges = [axis for _, axis, _ in axes if isinstance(axis, dict)]
    size = math.prod(len(x) for _, x, _ in axes if isinstance(x, list))
    size *= math.prod(axis["points"] for axis in ranges)
    factor = (budget / size) ** (1 / len(ranges))
    for axis in ranges:
        axis["points"] = max(4, round(axis["points"] * factor))
    return axes
