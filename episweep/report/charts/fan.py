"""The fan chart: nested bands around a line. Every chart of trajectories is one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.ensembles.trajectories import quantiles_by_row
from episweep.report.draw.plot import BLUE, Mark

# For each band, widest first, the levels of its edges.
Intervals = Mapping[str, tuple[float, float]]

CENTRAL: Intervals = {"90 %": (0.05, 0.95), "50 %": (0.25, 0.75)}
OF_POSTERIOR: Intervals = {"95 % credible": (0.025, 0.975), "50 %": (0.25, 0.75)}

_OPACITIES = (0.16, 0.32)


def fan(
    x: Floats, bands: Mapping[str, Any], middle: Floats, colour: str = BLUE, label: str = ""
) -> list[Mark]:
    """`bands` has each band's two edges, by its label. `label` is that of the line."""
    pairs = zip(bands.items(), _OPACITIES, strict=False)
    marks = [
        Mark("band", x, np.array(edges), colour, text, alpha) for (text, edges), alpha in pairs
    ]
    return [*marks, Mark("line", x, middle, colour, label)]


def quantile_fan(
    x: Floats, quantiles: Mapping[float, Floats], intervals: Intervals, colour: str = BLUE
) -> list[Mark]:
    """Draw the median, and those of the intervals for which there are quantiles."""
    bands = {}
    for label, (low, high) in intervals.items():
        if low in quantiles and high in quantiles:
            bands[label] = [quantiles[low], quantiles[high]]
    return fan(x, bands, quantiles[0.5], colour, "median") if 0.5 in quantiles else []


def fan_of(x: Floats, curve: Floats, intervals: Intervals, colour: str = BLUE) -> list[Mark]:
    """`curve` is [time, member]."""
    levels = [0.5, *(level for ends in intervals.values() for level in ends)]
    quantiles = dict(zip(levels, quantiles_by_row(curve, levels), strict=True))
    return quantile_fan(x, quantiles, intervals, colour)
