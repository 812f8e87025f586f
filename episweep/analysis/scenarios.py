"""What-ifs: from a date on, set or multiply a parameter or an input, and compare the outcomes."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from episweep.analysis.accepted import Accepted
from episweep.analysis.aggregation import divide
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.caveats import about_empty, warned_reader
from episweep.analysis.contrasts import (
    Contrasts,
    Outcome,
    Question,
    contrast,
    mean_change,
    statistics,
)
from episweep.analysis.kept import KeptScenarios
from episweep.analysis.scenario_basis import Basis
from episweep.analysis.scenario_curves import check_size, curves_for, write_curves
from episweep.analysis.scenario_files import NO_CHANGE, Changes, ScenariosLike
from episweep.analysis.scenario_plans import Plan, plan
from episweep.analysis.tables import Row, frame, records
from episweep.analysis.trajectories import checked_days, tell_of_held_walks
from episweep.errors import InputError, brief, listing, suggest
from episweep.messages import log, warn_of
from episweep.storage.reader import Reader, StoreLike
from episweep.study.arrays import Floats
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.thresholds import ThresholdLike

if TYPE_CHECKING:
    import pandas as pd

Choices = Mapping[str, Any] | None
_FEWEST_ASSUMED = 1000  # draws of an uncertain assumption


@shared_arguments
def scenarios(
    store: StoreLike,
    *,
    start: str | int | dt.date | None = None,
    values: Choices = None,
    multiply: Choices = None,
    delays: int | Iterable[int] = (0,),
    epsilon: ThresholdLike | None = None,
    refined: bool = False,
    regions: Regions = None,
    where: str | None = None,
    sample: int | None = 20_000,
    days: int | None = None,
    posterior: bool = False,
    file: ScenariosLike | None = None,
    against: str | None = None,
    outcome: str | None = None,
    output: PathLike | None = None,
) -> "pd.DataFrame":
    """Run changes from the best fit, the accepted set or the posterior, and compare them.

    Args:
        {store}
        start: The change holds from the start of this date. Default: the day after the fit.
        values: New values by parameter: numbers, dates or expressions of the fitted values, such as
            `{"beta_3": "beta_2"}`. A list gives one scenario for each. An input takes an
            expression, such as `"contacts - school"`, or a file.
        multiply: Factors by parameter or input, such as `{"alpha": range(1, 11)}`.
        delays: Start each change this many days after `start`; a list gives one scenario for each.
        epsilon: Use the accepted set at this threshold, and not only the best fit.
        refined: Use the optima that `refine` saved, in place of lattice points.
        {regions}
        {where}
        sample: A larger accepted set is sampled down to this many points; None uses all of it.
        days: The last day, counted from the study's `start`. Default: its horizon.
        posterior: Use the draws that `posterior` has kept. Values are then posterior medians, and
            the columns that end in `_q0.025` and `_q0.975` give 95 % credible intervals.
        file: Named scenarios, in place of `values` and `multiply`: a YAML file, its text, or a
            mapping, such as `{"slow": {"from": "2021-01-15", "multiply": {"beta": 0.8}}}`.
        against: The scenario that `change` is measured from, point by point. Default: no change.
        outcome: What to compare: an outcome of the model, or an observable, a compartment or one
            of their strata on the last day. Default: the projected observable.
        output: Also write the trajectories to this .nc file, over scenario, draw and date.

    Returns:
        A row for each region and scenario, the first being no change. The columns are region,
        scenario, start, the outcome, change (in it), peak, peak_day, peak_date, points (used) and
        accepted. Values are the best fit's; the columns that end in `_min` and `_max` span the
        points used. Without data, all valid points are used from day 1 on. Those, and any points
        under a change that is a distribution, are summed up as a posterior's draws are. With `file`
        and `posterior`, several regions also get the rows `sum`. With chance, a scenario has the
        same random numbers as no change, and its rows add change_mean and change_se.
    """
    reader = warned_reader(store)
    basis = Basis(epsilon, where, refined, posterior, sample)
    changes = Changes(file, values or {}, multiply or {}, start, delays)
    found = answer(reader, regions, basis, changes, days, against, outcome, output)
    return frame(found.rows, reader.study.simulated)


class Answer(NamedTuple):
    rows: list[Row]
    by_region: dict[str, KeptScenarios]  # as the store now has them, unless another call was later


def answer(
    reader: Reader,
    regions: Regions,
    basis: Basis,
    changes: Changes,
    days: int | None = None,
    against: str | None = None,
    outcome: str | None = None,
    output: PathLike | None = None,
) -> Answer:
    study, days, sets = reader.study, checked_days(reader.study, days), basis.sets(reader, regions)
    tell_of_held_walks(study, days)
    starts = basis.points(sets)
    plans = [plan(each.cube.study, changes.asked(each.cube.study), days) for each in sets]
    chosen = Outcome.named(study, outcome)
    question = Question(
        chosen,
        _place_of(against, plans[0]),
        days,
        medians=basis.posterior
        or bool(study.without_data or study.stochastic or plans[0].uncertain),
        curves=curves_for(study, chosen, output, reader.manifest.input_files) if output else (),
    )
    parts: list[str] = []
    if changes.file and basis.posterior and len(sets) > 1:
        quantity = outcome if outcome and outcome in study.model.outcomes else chosen.expression
        parts = _added(sets, regions is not None, quantity)
        question = replace(question, summed=bool(parts))
    calls = [
        (
            replace(each.cube.kernel(), study=own.study, region=own.study.regions[0]),
            own.scenarios,
            _with_assumed(points, own),
            total,
            question,
        )
        for each, own, (points, total) in zip(sets, plans, starts, strict=True)
    ]
    trajectories = sum(len(call[1]) * len(next(iter(call[2].values()))) for call in calls)
    check_size(study, question.curves, trajectories, days)
    found = dict(zip((each.cube.code for each in sets), reader.map(contrast, calls), strict=True))

    warn_of({code: own.warnings for code, own in found.items()})
    _tell_of_gaps({code: own.rows for code, own in found.items()}, days, basis.epsilon)
    if output:
        write_curves(study, found, output)
    kept = {
        code: KeptScenarios(records(own.rows), own.chart | {"posterior": basis.posterior})
        for code, own in found.items()
    }
    reader.save("scenarios", {code: own.to_rows() for code, own in kept.items()})
    rows = [row for own in found.values() for row in own.rows]
    return Answer(rows + _sums([found[code] for code in parts], question), kept)


def _place_of(against: str | None, own: Plan) -> int:
    labels = [scenario.label for scenario in own.scenarios]
    if (against or NO_CHANGE) not in labels:
        raise InputError(f"There is no scenario {brief(against)}. {suggest(str(against), labels)}")
    return labels.index(against or NO_CHANGE)


def _with_assumed(points: dict[str, Floats], own: Plan) -> dict[str, Floats]:
    """A few points are repeated, so that each meets many values of an uncertain assumption."""
    count = len(next(iter(points.values())))
    repeats = -(-_FEWEST_ASSUMED // count) if own.uncertain else 1
    return {name: np.tile(x, repeats) for name, x in points.items()} | own.assumed(count * repeats)


def _added(sets: Sequence[Accepted], chosen: bool, outcome: str) -> list[str]:
    """The regions that make up the sum, if there is one."""
    division = divide(sets, chosen, outcome)
    for warning in division.warnings:
        log.warning("%s", warning)
    return division.parts if division.defined and len(division.parts) > 1 else []


def _sums(parts: Sequence[Contrasts], question: Question) -> list[Row]:
    if not parts:
        return []
    totals, rows = np.sum([own.outcomes for own in parts], axis=0), []
    for first, values in zip(parts[0].rows, totals, strict=True):
        named = {question.outcome.column: values, "change": values - totals[question.against]}
        labels = {
            "region": "sum",
            "scenario": first["scenario"],
            "points": int(np.isfinite(values).sum()),
        }
        if "change_mean" in first:
            labels |= mean_change(named["change"], np.arange(len(values), dtype=float))
        rows.append(
            dict.fromkeys(first)
            | labels
            | {"accepted": first["accepted"]}
            | statistics(named, True)
        )
    return rows


def _tell_of_gaps(found: Mapping[str, list[Row]], days: int, epsilon: ThresholdLike | None) -> None:
    """Of trajectories, peaks and accepted sets that the table lacks."""
    short, late, empty = [], [], []
    for code, rows in found.items():
        unchanged = rows[0]
        if any(row["points"] < unchanged["points"] for row in rows):
            short.append(code)
        if any(row["peak_day_max"] == days for row in rows):
            late.append(code)
        if not unchanged["accepted"]:
            empty.append(code)
    if short:
        log.warning(
            "%s: some trajectories turn negative or diverge, and are left out.", listing(short)
        )
    if late:
        log.warning(
            "%s: some peaks fall on the last day, so they may come later. Raise --days.",
            listing(late),
        )
    for line in about_empty(empty, str(epsilon)):
        log.warning("%s Its ranges are left empty: raise epsilon to get them.", line)
