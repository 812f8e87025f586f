"""The next study: a finer lattice around the accepted set, wider where that set meets an edge."""

import math
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from episweep.checks.caveats import about_empty
from episweep.checks.opening import points_for
from episweep.core.arrays import Floats
from episweep.core.errors import listing
from episweep.core.limits import SAMPLES
from episweep.core.messages import log, warn
from episweep.core.options import documented
from episweep.cube import statistics
from episweep.cube.accepted import Accepted
from episweep.questions.profiles import profiles
from episweep.storage.outputs import replacing
from episweep.storage.reader import StoreLike
from episweep.study.loading import revise
from episweep.study.regions import Region, Regions
from episweep.study.schema import Study
from episweep.study.space.axes import Axis
from episweep.study.thresholds import Threshold, ThresholdLike, parse_thresholds
from episweep.study.writing import study_text

_GROWTH = 8  # the most that halving steps may multiply a lattice's size by
_MORE_SAMPLES = 4


@documented
def finer_study(
    store: StoreLike, epsilon: ThresholdLike = "1.1x", *, regions: Regions = None
) -> Study:
    """The store's study with each axis cut to the accepted range and its step halved.

    An axis whose end is accepted is extended by a quarter, without crossing 0 or the study's
    `bounds`. If the lattice would grow more than eightfold, the longest axes keep their step. With
    a likelihood, the priors stay as they were, unless an axis without `bounds` is extended. Drawn
    parameters keep their distributions, and get four times the samples.

    Args:
        epsilon: The threshold of the accepted set that the new lattice covers. For a
            likelihood, the default stands for `99.9%CI`.

    Returns:
        A study for `episweep.run`, named `NAME-finer`.
    """
    sets = points_for("refine", store, regions)
    study = sets[0].reader.study
    if study.loss.is_likelihood and epsilon == "1.1x":
        epsilon = "99.9%CI"
    threshold = parse_thresholds(epsilon, study.loss.is_likelihood)[0]
    finer = {}
    empty = []
    for accepted in sets:
        least = statistics.resolve(accepted, Threshold(1, "x"))  # never an empty set
        asked = statistics.resolve(accepted, threshold)
        if asked < least:
            empty.append(accepted.cube.code)
        finer[accepted.cube.code] = _region(accepted.below(max(least, asked)))
    warn(about_empty(empty, str(threshold)))
    # A sum's members are then read from the data; simulated ones must stay to be simulated.
    chosen = [
        finer.get(r.code, r) for r in study.regions if r.code in finer or _is_member(r, study)
    ]
    new = revise(study, name=f"{study.name[:400]}-finer", regions=chosen, regions_from_data=False)
    if new.drawn:
        new = revise(new, samples=min(_MORE_SAMPLES * study.sampling[0], SAMPLES))
    return _with_same_priors(study, new) if study.loss.is_likelihood else new


def _with_same_priors(old: Study, new: Study) -> Study:
    """Write down the old axes' ends as `bounds`, since without those the ends of an axis cut its
    prior."""
    before = {region.code: old.lattice(region) for region in old.regions if old.can_run(region)}
    after = {region.code: new.lattice(region) for region in new.regions if new.can_run(region)}
    bounds = dict(old.bounds)
    regions = {r.code: r for r in new.regions}
    widened = []
    for name in (name for name in old.model.parameters if name not in old.bounds):
        ranges = {}
        for code, lattice in after.items():
            if len(lattice.axes.get(name, ())) > 1:
                was = before[code].axes[name]
                now = lattice.axes[name]
                low = min(was[0], now[0])
                high = max(was[-1], now[-1])
                ranges[code] = lattice.shown(name, low), lattice.shown(name, high)
                if low < was[0] or high > was[-1]:
                    widened.append(name)
        swept = [code for code, lattice in after.items() if name in lattice.swept]
        if len(set(ranges.values())) == 1 and len(ranges) == len(swept):
            bounds[name] = next(iter(ranges.values()))
            continue
        for code, ends in ranges.items():  # `bounds` would hold for all regions alike
            values = {*ends, *(after[code].shown(name, x) for x in after[code].axes[name])}
            regions[code] = _with_axes(new, regions[code], {name: sorted(values)})
    if widened:
        log.warning(
            "The finer study widens the axis of %s, and with it the prior. To keep the prior, set "
            "`bounds`.",
            listing(dict.fromkeys(widened)),
        )
    return revise(new, bounds=bounds, regions=list(regions.values()))


def _with_axes(study: Study, region: Region, axes: Mapping[str, Sequence[Any]]) -> Region:
    """Return the region with these axes. Each keeps its scale, which sets the default prior."""
    old = study.axes(region)
    written = {
        name: Axis.model_validate({"values": list(values), "scale": old[name].scale})
        for name, values in axes.items()
    }
    return region.model_copy(update={"parameters": region.parameters | written})


def write_study(study: Study, path: Path) -> Path:
    """Write `study` to `path`, or beside it if that would replace something else."""
    text = study_text(study)
    first = path
    for number in count(2):
        if not path.exists() or (path.is_file() and path.read_bytes() == text.encode()):
            break
        path = first.with_stem(f"{first.stem}-{number}")
    with replacing(path) as draft:
        draft.write_bytes(text.encode())
    return path


def _is_member(region: Region, study: Study) -> bool:
    needs_entry = study.simulated or region.aliases or region.name or region.sum_of
    return bool(needs_entry) and any(region in study.members(other) for other in study.regions)


def _region(accepted: Accepted) -> Region:
    cube = accepted.cube
    lattice = accepted.cube.lattice
    by_axis = profiles(accepted, [(name,) for name, axis in lattice.axes.items() if len(axis) > 1])
    choices = {}
    for (name,), profile in by_axis.items():
        inside = np.flatnonzero(profile.accepted)
        if len(inside):
            axis = lattice.axes[name]
            dated = name in lattice.dated
            limits = cube.study.bounds_of(name) or (-math.inf, math.inf)
            choices[name] = [_axis(axis, inside, step, dated, limits) for step in (0.5, 1.0)]
    axes = {name: fine for name, (fine, _) in choices.items()}
    for name in sorted(axes, key=lambda name: -len(axes[name])):
        if math.prod(map(len, axes.values())) > _GROWTH * lattice.size / lattice.samples:
            axes[name] = choices[name][1]
    shown = {}
    for name, values in axes.items():
        shown[name] = [lattice.shown(name, value) for value in values]
    return _with_axes(cube.study, cube.region, shown)


def _axis(
    values: Floats, inside: Any, step: float, dated: bool, limits: tuple[float, float]
) -> list[float]:
    """Return values `step` places apart, around those `inside`, and on past an accepted end."""
    last = len(values) - 1
    extra = max(1, len(values) // 4)
    low = inside[0] - (extra if inside[0] == 0 else step)
    high = inside[-1] + (extra if inside[-1] == last else step)
    places = np.arange(low, high + step / 2, step)
    is_even = np.allclose(np.diff(values, 2), 0, atol=1e-9 * values[-1])
    uneven = values[0] > 0 and not dated and not is_even
    scaled = np.log(values) if uneven else values
    new = np.interp(places, np.arange(last + 1), scaled)
    # Beyond each end, the last step is carried on.
    new += np.minimum(places, 0) * (scaled[1] - scaled[0])
    new += np.maximum(places - last, 0) * (scaled[-1] - scaled[-2])
    new = np.exp(new) if uneven else new
    if values[0] >= 0 and not (dated or uneven):  # a rate or a count: approach 0 by halves
        crossed = (places < 0) & (new < 1e-9 * values[0])
        new = np.where(crossed, values[0] * 2.0 ** np.minimum(places, 0), new)
    new = np.clip(new, min(limits[0], values[0]), max(limits[1], values[-1]))
    if dated:
        return sorted({float(round(day)) for day in new})
    return sorted({float(f"{value:.12g}") for value in new})
