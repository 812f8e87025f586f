"""The optima and scenarios that a store has kept, as today's code would give them."""

import re
from collections.abc import Sequence

from episweep.analysis.fits import points_in
from episweep.analysis.tables import Row, plain
from episweep.kernels.symbolic.system import System
from episweep.messages import by_text
from episweep.storage.analyses import Analysis
from episweep.storage.reader import Cube, Reader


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
    old, system = _of_earlier_release(reader, "scenarios"), System.of(reader.study)
    note = (
        "the kept scenarios are from an earlier release, which mishandled a change of a switch's "
        "date or inside a delay. Run `episweep scenarios` again."
    )
    notes = {}
    for code in (cube.code for cube in cubes if cube.code in old):
        labels = " ".join(row["scenario"] for row in old[code])
        changed = set(re.findall(r"(\w+) [=×] ", labels))
        if changed & system.switches.symbols or system.delays_using(changed):
            notes[code] = [note]
    return by_text(notes)


def _of_earlier_release(reader: Reader, name: Analysis) -> dict[str, list[Row]]:
    recent = reader.saved(name, since=1)
    return {code: rows for code, rows in reader.saved(name).items() if code not in recent}
