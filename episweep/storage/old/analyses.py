"""The analyses that an earlier release has kept in a store."""

import re
from collections.abc import Sequence

from episweep.core.messages import by_text
from episweep.core.tables import Row
from episweep.kernels.numeric.accruals import with_accruals
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.storage.analyses import DEPENDS, Analysis, save, saved
from episweep.storage.files import Files
from episweep.storage.manifest import Manifest
from episweep.storage.reader import Cube, Reader


def stamp_old(files: Files, old: Manifest) -> None:
    """Format 1 did not say what an analysis came from. Say so, before its study can change."""
    for name in DEPENDS if old.format_version == 1 else ():
        recent = saved(files, old, name, since=1)  # these have their stamp
        unstamped = {code: x for code, x in saved(files, old, name).items() if code not in recent}
        if unstamped:
            save(files, old, name, unstamped, revision=0)


def about_old_optima(reader: Reader, cubes: Sequence[Cube]) -> list[str]:
    study = reader.study
    old = _of_earlier_release(reader, "refine")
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
        "date, inside a delay or in a factor on a running total. Run the scenarios again."
    )
    system = System.of(reader.study)
    mishandled = system.switches.symbols | symbols_of(list(system.delayed.values()))
    notes = {}
    for code in (cube.code for cube in cubes if cube.code in before_factors):
        labels = " ".join(row["scenario"] for row in before_factors[code])
        changed = set(re.findall(r"(\w+) [=×] ", labels))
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
