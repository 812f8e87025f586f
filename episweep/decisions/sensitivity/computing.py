"""`episweep sensitivity`: which parameters an outcome's variance comes from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from episweep.checks import horizon
from episweep.checks.opening import check_quantity, points_for
from episweep.core import limits
from episweep.core.arrays import Floats
from episweep.core.errors import InputError, listing
from episweep.core.messages import log, warn_of
from episweep.core.options import documented
from episweep.core.progress import Progress, listeners
from episweep.core.tables import ResultRows, Row, as_frame, records
from episweep.cube.accepted import Accepted
from episweep.cube.quantities import names_in_condition, parse_quantity
from episweep.decisions.sensitivity.exact import exact_indices
from episweep.decisions.sensitivity.indices import SobolIndices
from episweep.decisions.sensitivity.sampled import FEWEST_SAMPLES, sampled_indices
from episweep.storage.reader import StoreLike
from episweep.study.model.evaluation import evaluate
from episweep.study.regions import Regions

if TYPE_CHECKING:
    pass

COLUMNS = ("first", "first_low", "first_high", "total", "total_low", "total_high")
_MOST_UNUSABLE = 0.01  # of the points
_WIDE = 0.2  # an interval that hardly ranks the parameters
_MOST_SAVED = 24  # for each region
_MOST_CELLS = 10**7
_STEPS = 1000  # of progress, in each region


class Answer(TypedDict):
    """One region's indices for one question, as the store saves them."""

    outcome: str
    where: str | None
    samples: int | None  # None if the indices are exact
    rows: list[Row]
    warnings: list[str]


@as_frame
@documented
def sensitivity(
    store: StoreLike,
    outcome: str = "projected",
    *,
    regions: Regions = None,
    where: str | None = None,
    samples: int | None = None,
) -> ResultRows:
    """Sobol indices: the share of an outcome's variance that each swept parameter accounts for.

    They range over all that the study sweeps, however well it fits. An axis counts as uniform over
    its values. The result is kept in the store, and shown in the report.

    Args:
        where: Holds axes at some of their values, such as `doses == 0.005`.
        samples: With drawn parameters, the model runs this many times for each swept parameter, and
            twice more. Default: the study's `samples`.

    Returns:
        A row for each parameter that varies, with the columns region, outcome, parameter, first
        (the share that it explains alone) and total (the share that it has any part in). Those
        that end in `_low` and `_high` give 95 % intervals; a plain lattice's indices are exact. If
        many points are invalid, the indices have no meaning, and are NaN.
    """
    where = " ".join((where or "").split()) or None
    sets = points_for("sensitivity", store, regions, where)
    reader = sets[0].reader
    check_quantity(reader.study, outcome)
    if samples is not None and not FEWEST_SAMPLES <= samples <= limits.SAMPLES:
        raise InputError(f"samples is {samples}. Use from {FEWEST_SAMPLES} to {limits.SAMPLES:,}.")
    samples = int(samples or max(reader.study.sampling[0], 4 * FEWEST_SAMPLES))
    if not reader.study.without_data and outcome != "error":
        log.info("These indices range over all that is swept, and not only over the good fits.")
    for accepted in sets:  # before any region is computed
        _varying(accepted, _values_that_count(accepted))

    saved = reader.saved("sensitivity")
    progress = Progress(len(sets) * _STEPS, doing="Computing")
    answers = {}
    for done, accepted in enumerate(sets):

        def advance(share: float, before: int = done * _STEPS) -> None:
            progress.advance(before + round(share * _STEPS) - progress.done)
            for listener in listeners():
                listener(progress)

        code = accepted.cube.code
        answers[code] = _from_store_or_anew(
            accepted, outcome, samples, saved.get(code, []), advance
        )
        advance(1)
    warn_of({code: answer["warnings"] for code, answer in answers.items()})
    rows = []
    for answer in answers.values():
        for row in answer["rows"]:
            empty = [name for name in COLUMNS if row[name] is None]
            rows.append(row | dict.fromkeys(empty, math.nan))
    return ResultRows(rows, reader.study.simulated)


def _from_store_or_anew(
    accepted: Accepted,
    outcome: str,
    samples: int,
    saved: Sequence[Answer],
    advance: Callable[[float], None],
) -> Answer:
    others = []
    for answer in saved:
        if (answer["outcome"], answer["where"]) != (outcome, accepted.where):
            others.append(answer)
        elif answer["samples"] in (samples, None):
            return answer
    answer = compute(accepted, outcome, samples, advance)
    accepted.reader.save("sensitivity", {accepted.cube.code: [*others, answer][-_MOST_SAVED:]})
    return answer


def compute(
    accepted: Accepted,
    outcome: str,
    samples: int,
    advance: Callable[[float], None] = lambda _: None,
) -> Answer:
    """Work out one region's indices. `advance` is told what share of the work is done."""
    cube = accepted.cube
    axes = _values_that_count(accepted)
    names = _varying(accepted, axes)
    done = 0.0

    def advance_by(share: float) -> None:
        nonlocal done
        done += share
        advance(done)

    if cube.lattice.drawn:
        indices = sampled_indices(
            accepted.reader, cube.kernel(), outcome, axes, names, samples, advance_by
        )
    elif cube.is_cut:
        raise cube.beyond("the whole cube, over which a lattice's indices are summed")
    else:
        every_point = replace(accepted, epsilon=np.inf, where=None)
        indices = exact_indices(every_point, outcome, axes, names, advance_by)

    values = np.hstack([indices.first, indices.total])
    if indices.unusable > _MOST_UNUSABLE or not indices.varies:
        values[:] = np.nan
    rows = [
        {"region": cube.code, "outcome": outcome, "parameter": name}
        | dict(zip(COLUMNS, estimates, strict=True))
        for name, estimates in zip(names, values, strict=True)
    ]
    return {
        "outcome": outcome,
        "where": accepted.where,
        "samples": samples if cube.lattice.drawn else None,
        "rows": records(rows),
        "warnings": _warnings(accepted, outcome, indices),
    }


def _values_that_count(accepted: Accepted) -> dict[str, Floats]:
    """Return the values of each axis that `where` leaves.

    The indices need independent parameters, so it must leave every combination of those.
    """
    cube = accepted.cube
    lattice = accepted.cube.lattice
    where = accepted.where
    named = names_in_condition(cube.study, where)
    others = sorted(named - {*lattice.axes, *lattice.fixed, "N"})
    if others:
        raise InputError(
            f"For `sensitivity`, `where` may only choose values of axes, and {listing(others)} is "
            f"none in {cube.code}. To narrow a drawn parameter, give it `bounds` and run again."
        )
    chosen = [name for name in lattice.axes if name in named]
    shape = [lattice.dims[name] for name in chosen]
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise InputError("`where` names too many axes. Narrow them in the study instead.")
    grid = lattice.crossed(dict.fromkeys(chosen, slice(None)))
    end = cube.kernel().end({**grid, **lattice.fixed})
    met = np.broadcast_to(evaluate(parse_quantity(cube.study, where or "1"), end) != 0, shape)
    if not met.any():
        raise InputError(f"`{where}` holds at no point of {cube.code}. Check it against the axes.")
    axes = dict(lattice.axes)
    for name, places in zip(chosen, np.nonzero(met) if chosen else (), strict=True):
        axes[name] = lattice.axes[name][np.unique(places)]
    combinations = np.prod([len(axes[name]) for name in chosen])
    if met.sum() < combinations:
        raise InputError(
            f"`{where}` ties {listing(chosen)} to each other, and Sobol indices need independent "
            "parameters. Give each axis a condition of its own, joined by `and`."
        )
    return axes


def _varying(accepted: Accepted, axes: dict[str, Floats]) -> list[str]:
    cube = accepted.cube
    varying = {*cube.lattice.drawn, *(name for name, values in axes.items() if len(values) > 1)}
    if not varying:
        raise InputError(
            f"No parameter varies in {cube.code}. Give some an axis or a distribution, loosen "
            "`where`, or leave the region out with --regions."
        )
    return [name for name in cube.study.all_cells if name in varying]


def _warnings(accepted: Accepted, outcome: str, indices: SobolIndices) -> list[str]:
    study = accepted.cube.study
    lines = []
    cause = (
        "fail a constraint, are otherwise"
        if study.constraints or study.model.constraints
        else "are"
    )
    share = f"{100 * indices.unusable:.3g} % of the points {cause} invalid, or have no {outcome}"
    if indices.unusable > _MOST_UNUSABLE:
        return [
            f"{share}. Among the rest the parameters are no longer independent, so the Sobol "
            "indices are meaningless, and are left empty. Choose distributions or axes that avoid "
            "those points, such as a ratio in place of a parameter that must stay below another."
        ]
    if indices.unusable:
        lines.append(f"{share}. They are left out, so the indices are only approximate.")
    if not indices.varies:
        lines.append(f"{outcome} does not vary measurably, so it has no Sobol indices.")
        if accepted.cube.lattice.drawn:
            lines[-1] += " If it is a rare event, these samples missed it: raise --samples."
        return lines
    if indices.cut_off > horizon.OF_DRAWS:
        lines += horizon.about_cut_off([outcome])
    widths = [rows[:, 2] - rows[:, 1] for rows in (indices.first, indices.total)]
    if np.max(widths) > _WIDE:
        lines.append(f"the indices of {outcome} have wide intervals. Raise --samples.")
    return lines
