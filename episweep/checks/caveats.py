"""What a reader must know before trusting a fit, in plain words."""

import math
from collections import Counter
from collections.abc import Sequence

from episweep.checks import sweeps
from episweep.checks.doubts import about_infected
from episweep.core.errors import listing
from episweep.core.front_end import command, option
from episweep.core.messages import by_text
from episweep.core.tables import Row
from episweep.cube.accepted import Accepted
from episweep.regions.simulated import truth
from episweep.storage.old.corrections import corrections
from episweep.storage.reader import Reader
from episweep.study.schema import Study

SIMULATED = "The observations are simulated from known parameters. They are not real data."
PLACEHOLDER = (
    "the population is a placeholder, so the projections mean little. Put in the real one."
)
_FEW = 10  # accepted points
NOT_A_FORECAST = "An accepted set shows what the data so far cannot rule out. It is not a forecast."
ONLY_ASSUMED = "No data is fitted, so these ranges show only what the study assumes."


def simulated_label(study: Study) -> str:
    """Return what a title ends with, which is nothing for real data."""
    return " (simulated data)" if study.simulated else ""


def about_simulation(study: Study) -> list[str]:
    return [SIMULATED] if study.simulated else []


def about_data(reader: Reader) -> list[str]:
    """Simulated data, outdated results, made-up populations, and regions that were left out."""
    skipped = {
        code: [f"not fitted, because {why}"] for code, why in reader.manifest.skipped.items()
    }
    guessed = {c: [PLACEHOLDER] for c, x in reader.manifest.layouts.items() if x.region.placeholder}
    outdated = {
        code: [
            f"this store was written when {fault}, so its errors may be wrong. Run the study again "
            f"with {option('--overwrite')}."
            for fault in corrections(reader.manifest, code)
        ]
        for code in reader.manifest.layouts
    }
    return [
        *about_simulation(reader.study),
        *by_text(outdated),
        *by_text(guessed),
        *by_text(skipped),
        *about_infected(reader.study.model),
    ]


def about_best(rows: Sequence[Row]) -> list[str]:
    lines = []
    edges = [row["on_edge"].split() for row in rows if row["on_edge"]]
    if edges:
        counts = Counter(name for names in edges for name in names).most_common()
        if len(rows) > 1:
            fits = f"{len(edges)} of {len(rows)} best fits lie"
            which = listing(f"{name} in {count}" for name, count in counts)
        else:
            fits = "The best fit lies"
            which = listing(name for name, _ in counts)
        lines.append(
            f"{fits} on an edge of the range searched ({which}). A better fit may lie outside it, "
            "so do not read those values as estimates."
        )
    invalid = [row["region"] for row in rows if row["error"] == math.inf]
    if invalid:
        lines.append(
            f"{listing(invalid)}: no valid point. Check the axes, the constraints, the step, and "
            "any `keep`."
        )
    return lines


def about_run(sets: Sequence[Accepted], of_best: bool = True) -> list[str]:
    """Return the warnings that go with a run's answer: the best fits, or else a posterior."""
    best = []
    for cube in (accepted.cube for accepted in sets if not accepted.cube.study.without_data):
        error, index = cube.best
        edges = cube.lattice.edges(cube.lattice.point(index)) if error < math.inf else []
        best.append({"region": cube.code, "error": error, "on_edge": " ".join(edges)})
    reader = sets[0].reader
    of_fits = about_best(best) if of_best else []
    return [*about_data(reader), *sweeps.findings(sets, save=True), *of_fits]


def about_empty(regions: Sequence[str], threshold: str) -> list[str]:
    if not regions:
        return []
    return [
        f"{listing(regions, 20)}: no point is accepted at ε = {threshold}, so the best fit stands "
        "in."
    ]


def about_few(rows: Sequence[Row], threshold: str) -> list[str]:
    """`rows` have each region's count of accepted points."""
    few = [f"{row['count']} in {row['region']}" for row in rows if 0 < row["count"] < _FEW]
    if not few:
        return []
    return [
        f"So few points are accepted at ε = {threshold} ({listing(few, 6)}) that their ranges mean "
        f"nothing. Sweep a finer lattice, or use a likelihood and {command('posterior')}."
    ]


def known_beside_recovered(reader: Reader, best: Sequence[Row]) -> list[Row]:
    """Return each swept parameter's true value beside the best fit's, for simulated data."""
    rows = []
    for fit in best:
        layout = reader.manifest.layouts[fit["region"]]
        if not layout.region.sum_of:
            known = truth(reader.study, layout.region)
            names = [name for name in layout.lattice.swept if name in known and name in fit]
            pairs = {name: (layout.lattice.shown(name, known[name]), fit[name]) for name in names}
            rows.append({"region": fit["region"], **pairs})
    return rows
