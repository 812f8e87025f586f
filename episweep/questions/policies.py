"""A sweep without data at a glance: its outcomes, and the axes along which to compare them."""

import math
from collections.abc import Mapping, Sequence

from episweep.core.tables import Row, readable
from episweep.cube.accepted import Accepted
from episweep.questions.queries import tell_of_horizon, threshold_rows
from episweep.study.schema import Study
from episweep.study.space.lattice import Lattice
from episweep.study.thresholds import Threshold

EVERY_POINT = [Threshold(math.inf)]
_MOST_POLICIES = 24  # in one table or chart
_MOST_GROUPINGS = 3


def outcomes_of(study: Study) -> list[str]:
    return [*study.model.outcomes, "projected"]


def groupings(lattice: Lattice) -> list[tuple[str, ...]]:
    """Return the groups of axes along which to compare policies.

    That is all the axes together, if it leaves few policies with many samples each. Otherwise it is
    some of the short axes, each by itself. There is always one grouping, even if by nothing.
    """
    lengths = {
        name: len(values) for name, values in lattice.parameter_axes.items() if len(values) > 1
    }
    if (lattice.is_sampled or lattice.runs) and math.prod(lengths.values()) <= _MOST_POLICIES:
        return [tuple(lengths)]
    short: list[tuple[str, ...]] = [(name,) for name, n in lengths.items() if n <= _MOST_POLICIES]
    return short[:_MOST_GROUPINGS] or [()]


def policy_name(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} {readable(x)}" for name, x in values.items()) or "all points"


def outcome_rows(sets: Sequence[Accepted]) -> list[Row]:
    """Return each outcome's range in each region, over all valid points."""
    names = outcomes_of(sets[0].reader.study)
    rows = {}
    for name in names:
        tables = [threshold_rows(accepted, EVERY_POINT, name, ()) for accepted in sets]
        tell_of_horizon(sets, tables, name)
        for accepted, (row,) in zip(sets, tables, strict=True):
            code = accepted.cube.code
            statistics = {key: row[key] for key in ("count", "min", "mean", "max")}
            rows[code, name] = {"region": code, "outcome": name} | statistics
    return [rows[accepted.cube.code, name] for accepted in sets for name in names]
