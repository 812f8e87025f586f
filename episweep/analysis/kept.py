"""The optima and scenarios that a store has kept, as today's code would give them."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from episweep.analysis.fits import points_in
from episweep.analysis.tables import Row, plain
from episweep.kernels.numeric.accruals import with_accruals
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.messages import by_text
from episweep.storage.analyses import Analysis
from episweep.storage.reader import Cube, Reader

_CHART = "_chart"  # in the first row


class KeptScenarios(NamedTuple):
    """One region's table, and the data of its chart, which earlier releases did not keep."""

    rows: list[Row]
    chart: dict[str, Any] | None

    def to_rows(self) -> list[Row]:
        return [self.rows[0] | {_CHART: self.chart}, *self.rows[1:]]

    @property
    def column(self) -> str:
        """That of the outcome."""
        return list(self.rows[0])[3]


def kept_scenarios(reader: Reader) -> dict[str, KeptScenarios]:
    found = {}
    for code, rows in reader.saved("scenarios").items():
        chart = rows[0].pop(_CHART, None)
        found[code] = KeptScenarios(rows, chart)
    return found


def in_brief(rows: Sequence[Row]) -> list[Row]:
    """The columns of a table of scenarios that answer the question: the outcome and its change,
    each with its interval or its range, and the peak."""
    outcome, ends = list(rows[0])[3], ["_min", "_max"]
    if "change_q0.025" in rows[0]:
        ends = ["_q0.025", "_q0.975"]
    elif all(row["points"] <= 1 for row in rows):
        ends = []
    spread = (name + end for name in (outcome, "change") for end in ("", *ends))
    mean = (name for name in ("change_mean", "change_se") if name in rows[0])
    shown = dict.fromkeys(["region", "scenario", "start", *spread, *mean, "peak", "peak_date"])
    return [{name: row[name] for name in shown} for row in rows]


def kept_optima(reader: Reader, cubes: Sequence[Cube]) -> dict[str, list[Row]]:
    """What `refine` found. R0 is worked out again, as `infected` may have changed since."""
    saved = reader.saved("refine")
    return {cube.code: _with_r0(cube, saved[cube.code]) for cube in cubes if cube.code in saved}


def _with_r0(cube: Cube, rows: list[Row]) -> list[Row]:
    if "R0" not in cube.study.model.derived or rows[0]["error"] == "inf":
        return rows
    numbers = cube.kernel().end(points_in(rows, cube.study))["R0"]
    return [row | {"R0": plain(number)} for row, number in zip(rows, numbers, strict=True)]


def about_old_optima(reader: Reader, cubes: Sequence[Cube]) -> list[str]:
    study, old = reader.study, _of_earlier_release(reader, "refine")
    constrained = bool(study.constraints or study.model.constraints)
    note = (
        "the kept optima are from an earlier release, whose search could stop short at a "
        "constraint or miss what `keep` had dropped. Run `episweep refine` again."
    )
    return by_text({x.code: [note] for x in cubes if x.code in old and (constrained or x.is_cut)})


def about_old_scenarios(reader: Reader, cubes: Sequence[Cube]) -> list[str]:
    before_switches = _of_earlier_release(reader, "scenarios")
    before_factors = _of_earlier_release(reader, "scenarios", since=2)
    note = (
        "the kept scenarios are from an earlier release, which mishandled a change of a switch's "
        "date, inside a delay or in a factor on a running total. Run `episweep scenarios` again."
    )
    notes = {}
    for code in (cube.code for cube in cubes if cube.code in before_factors):
        labels = " ".join(row["scenario"] for row in before_factors[code])
        changed = set(re.findall(r"(\w+) [=×] ", labels))
        system = System.of(reader.study)
        mishandled = system.switches.symbols | symbols_of(list(system.delayed.values()))
        is_rescaled = (
            with_accruals(reader.study, changed).model.observe != reader.study.model.observe
        )
        if is_rescaled or (code in before_switches and changed & mishandled):
            notes[code] = [note]
    return by_text(notes)


def _of_earlier_release(reader: Reader, name: Analysis, since: int = 1) -> dict[str, list[Row]]:
    """Return what was kept before that revision."""
    recent = reader.saved(name, since)
    return {code: rows for code, rows in reader.saved(name).items() if code not in recent}
