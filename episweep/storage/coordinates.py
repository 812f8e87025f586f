"""A region's coordinates: its axes, samples, drawn parameters, dates and strata."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.storage.encoding import Array, Labels
from episweep.study.lattice import SAMPLE, Lattice
from episweep.study.samples import Drawn
from episweep.study.schema import Study
from episweep.study.ticks import Tick

_SAMPLES_IN_A_CHUNK = 2**15


class Chunk(NamedTuple):
    """The values are computed when they are written, so that many samples need little memory."""

    array: Array
    values: Callable[[], NDArray[Any]]


def coordinates(path: str, study: Study, lattice: Lattice) -> Iterator[Chunk]:
    """`study` has one region, whose group is at `path`."""
    for name, values in lattice.axes.items():
        if name in lattice.dated:
            yield _dates(f"{path}/{name}", name, study, values, since=1)
        else:
            array = Array(f"{path}/{name}", (name,), values.shape, values.shape, "float64")
            yield Chunk(array, values.copy)
    yield from _along_samples(path, study, lattice)
    if not study.without_data:
        days = np.arange(study.window(study.regions[0]).stop)
        yield _dates(f"{path}/date", "date", study, days, since=0)
    for name, labels in study.model.strata.items():
        shape = (len(labels),)
        array = Labels(f"{path}/{name}", (name,), shape, shape, "string", labels=labels)
        yield Chunk(array, partial(np.array, labels))


def _dates(path: str, dimension: str, study: Study, days: NDArray[Any], since: int) -> Chunk:
    """`days` count from the day `since`."""
    about = {}
    if isinstance(study.start, Tick):
        days = days + study.start.number
    else:
        about = _time_units(study, since)
    return Chunk(Array(path, (dimension,), days.shape, days.shape, "int64", about), days.copy)


def _time_units(study: Study, since: int) -> dict[str, str]:
    return {"units": f"days since {study.date(since)}", "calendar": "proleptic_gregorian"}


def _along_samples(path: str, study: Study, lattice: Lattice) -> Iterator[Chunk]:
    length = min(lattice.samples, _SAMPLES_IN_A_CHUNK)

    def array(name: str, dtype: str, about: dict[str, str], place: int) -> Array:
        shape, chunks = (lattice.samples,), (length,)
        return Array(f"{path}/{name}", (SAMPLE,), shape, chunks, dtype, about, place=(place,))

    for place, start in enumerate(range(0, lattice.samples, length) if lattice.drawn else ()):
        part = slice(start, min(start + length, lattice.samples))
        yield Chunk(array(SAMPLE, "int64", {}, place), partial(np.arange, part.start, part.stop))
        for name, drawn in lattice.drawn.items():
            about = {"distribution": str(drawn.prior.written)}
            about |= _time_units(study, since=1) if name in lattice.dated else {}
            yield Chunk(array(name, "float64", about, place), partial(Drawn.over, drawn, part))
