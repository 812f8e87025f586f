"""What a page's answer rests on: what was assumed, which data was read, and when."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import PurePath

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.messages import by_kind
from episweep.core.privacy import shareable
from episweep.core.tables import readable
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.symbolic.delays import chances_by_lag
from episweep.regions.outliers import DISCOUNTED
from episweep.report.words import capitalised, date_text, in_words
from episweep.study.regions import Region
from episweep.study.schema import Study

_POINTS = 2000  # that show the range of what is uncertain
_MOST_FIXED = 8


def of_model(study: Study, region: Region) -> list[str]:
    """Return the delays, the fixed durations, and the other values that the study fixes."""
    model = study.model
    lattice = study.lattice(region)
    points = lattice.points(np.random.default_rng(0).integers(0, lattice.size, _POINTS))
    values = Namespace(model, study.given(region) | points)

    lines = []
    in_delays = set()
    for name, delay in model.delays.items():
        if delay.mean and delay.sd:
            in_delays |= {delay.mean, delay.sd}
            length = f"{_range(values(delay.mean))} days on average"
            length += f", with an sd of {_range(values(delay.sd))}"
        else:
            chances = chances_by_lag(delay, 1)
            length = f"{np.average(np.arange(len(chances)), weights=chances):.2g} days on average"
        lines.append(f"{_delay_name(study, name)}: {length}.")

    fixed = []
    for name, about in model.about.items():
        is_duration = about.unit == "days"
        is_stated = name in study.parameters or name in region.parameters
        if name in lattice.fixed and name not in in_delays and (is_duration or is_stated):
            value = readable(lattice.shown(name, lattice.fixed[name]))
            unit = " days" if is_duration else ""
            fixed.append(f"{capitalised(about.meaning)}: {value}{unit}.")
    return [*lines, *fixed[:_MOST_FIXED]]


def _delay_name(study: Study, name: str) -> str:
    model = study.model
    if name == model.feedback.renewing:
        return "The generation interval, from one infection to the next"
    about = model.about.get(model.delays[name].mean or "")
    if about:
        return capitalised(about.meaning.replace("the mean ", "the ", 1))
    return f"The delay {name}"


def _range(values: Floats) -> str:
    low, high = (
        f"{end:.2g}" if end < 10 else f"{end:.0f}" for end in np.quantile(values, [0.025, 0.975])
    )
    return low if low == high else f"somewhere from {low} to {high}"


def discounted_and_others(notes: Mapping[str, Sequence[str]]) -> tuple[list[str], list[str]]:
    """Return the notes on reports that were not taken at face value, and the other notes."""
    discounted: dict[str, list[str]] = defaultdict(list)
    others: dict[str, list[str]] = defaultdict(list)
    for code, lines in notes.items():
        for line in lines:
            kind = discounted if DISCOUNTED in line else others
            kind[code].append(line)
    return by_kind(discounted), by_kind(others)


def origin(study: Study, made: str | None, store: str = "") -> str:
    """Say when a run was made, and from which files. An earlier release did not record when."""
    parts = []
    if made:
        moment = dt.datetime.fromisoformat(made)
        parts.append(f"on {date_text(moment.date())} at {moment:%H:%M} UTC")
    places = [source.path or source.url for source in study.data]
    names = [PurePath(shareable(str(x)).partition("?")[0]).name for x in places if x]
    if study.simulated:
        parts.append("from data that was simulated with known parameters, and is not real")
    elif names:
        parts.append(f"from {in_words(list(dict.fromkeys(names)))}")
    elif not study.without_data:
        parts.append("from a table in Python")
    if dates := [source.as_of for source in study.data if source.as_of]:
        parts.append(f"as it stood on {date_text(max(dates))}")
    run = f"Run {' '.join(parts)}." if parts else ""
    return f"{run} The store is {PurePath(store).name}.".strip() if store else run
