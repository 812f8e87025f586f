"""What-ifs: from a date on, set or multiply a parameter or an input, and compare with no change."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from episweep.analysis import checks
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.caveats import about_empty, warned_reader
from episweep.analysis.changes import Scenario, about_late_effects, about_rescaling
from episweep.analysis.draws import CREDIBLE, required_draws
from episweep.analysis.fits import points_in
from episweep.analysis.kept import about_old_optima, kept_optima
from episweep.analysis.paths import batches, is_sound, over_time
from episweep.analysis.queries import accepted_sets, all_points
from episweep.analysis.scenario_inputs import as_items, with_input_overrides
from episweep.analysis.tables import Row, frame, records
from episweep.analysis.trajectories import checked_days, tell_of_held_walks
from episweep.errors import InputError, listing, suggest
from episweep.kernels.kernel import Kernel
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.messages import log, warn_of
from episweep.storage.reader import StoreLike
from episweep.study.arrays import Floats
from episweep.study.base import date_argument
from episweep.study.regions import Regions
from episweep.study.schema import Study, require_data
from episweep.study.thresholds import ThresholdLike

if TYPE_CHECKING:
    import pandas as pd

Choices = Mapping[str, Any] | None
NO_CHANGE = "no change"
_MOST_SCENARIOS = 1000
_COLUMNS = ("scenario", "start", "change", "peak", "peak_day", "peak_date", "points", "accepted")


def prevalence(study: Study) -> str | None:
    """What peaks: that of the model's first `peak` outcome, or else its compartment I."""
    declared = [o.expression for o in study.model.outcomes.values() if o.kind.startswith("peak")]
    infected = "sum(I)" if study.model.shapes.dims("I") else "I"
    return next(iter(declared), infected if "I" in study.model.compartments else None)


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
) -> "pd.DataFrame":
    """Run each combination of changes from the best fit, or from the accepted set.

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

    Returns:
        A row for each region and scenario, the first being no change. The columns are region,
        scenario, start, the projected observable on the last day, change (in it, against no
        change), peak, peak_day, peak_date, points (used) and accepted. Values are the best fit's;
        the columns that end in `_min` and `_max` span the points used. Without data, all valid
        points are used from day 1 on, and are summed up as a posterior's draws are.
    """
    reader = warned_reader(store)
    study, days = reader.study, checked_days(reader.study, days)
    only_the_best = epsilon is None and not study.without_data
    if posterior:
        sets = all_points(reader, regions)
    else:
        sets = accepted_sets(reader, "1x" if only_the_best else epsilon, regions, where)
    tell_of_held_walks(study, days)
    if study.without_data:
        checks.tell(sets)
    if refined:
        require_data(study, "`refined`")
    if sample is not None and sample < 1:
        raise InputError(f"sample is {sample}. Use 1 or more points.")
    if refined and (epsilon is not None or where):
        raise InputError("Refined optima are no accepted set. Leave out `epsilon` and `where`.")
    delays = [int(delay) for delay in (delays if isinstance(delays, Iterable) else [delays])]
    cubes, calls = [each.cube for each in sets], []
    optima = kept_optima(reader, cubes) if refined else {}
    for line in about_old_optima(reader, cubes) if refined else ():
        log.warning("%s", line)
    draws = required_draws(reader, cubes, epsilon, where, refined) if posterior else []
    for i, each in enumerate(sets):
        first = (
            date_argument(start, "start", study.start)
            if start is not None and start != ""
            else study.date(study.window(each.cube.region).stop)
        )
        own, formulas, labels = with_input_overrides(each.cube.study, values or {})
        plans = _plans(own, first, formulas, multiply or {}, delays, days, labels)
        if posterior:
            points, total = {n: x[1:] for n, x in draws[i].points(sample).items()}, draws[i].count
        elif refined:
            points, total = _refined(study, each.cube.code, optima.get(each.cube.code, []))
        else:
            points, total = _points(each, 0 if only_the_best else sample)
        medians = posterior or bool(study.without_data)
        calls.append((Kernel(own, each.cube.region), plans, points, total, days, medians))
    found, notes = {}, {}
    for cube, (rows, warnings) in zip(cubes, reader.map(_run, calls), strict=True):
        found[cube.code], notes[cube.code] = rows, warnings
    warn_of(notes)
    _tell_of_gaps(found, days, epsilon)
    reader.save("scenarios", {code: records(rows) for code, rows in found.items()})
    return frame([row for rows in found.values() for row in rows], study.simulated)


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


class _Change(NamedTuple):
    name: str
    formula: str
    label: str


def _plans(
    study: Study,
    start: dt.date,
    values: Mapping[str, Any],
    factors: Mapping[str, Any],
    delays: Sequence[int],
    days: int,
    labels: Mapping[str, str],
) -> list[Scenario]:
    model, used = study.model, symbols_of(System.of(study).acting)
    acting = [name for name in (*model.parameters, *model.inputs) if name in used]
    if not values and not factors:
        raise InputError(
            f"Say what changes, with --set NAME=VALUE or --multiply NAME=FACTOR: {listing(acting)}."
        )
    for line in about_rescaling(study, {*values, *factors} & set(acting)):
        log.warning("%s", line)
    both = set(values) & set(factors)
    if both:
        raise InputError(f"{listing(both)} is both set and multiplied. Choose one.")
    options = []
    for name, given in [*values.items(), *factors.items()]:
        if name not in acting:
            if name in (*model.parameters, *model.inputs):
                why = "is in no rate, so it cannot change on the way"
            else:
                why = "is not a parameter or an input" if model.inputs else "is not a parameter"
            raise InputError(f"'{name}' {why}. {suggest(name, acting)}")
        changes = []
        for value in as_items(given):
            shown = labels.get(str(value), value)
            if name in values:
                changes.append(_Change(name, f"{value}", f"{name} = {shown}"))
            else:
                changes.append(_Change(name, f"{name} * ({value})", f"{name} × {shown}"))
            _check_formula(study, changes[-1])
        options.append(changes)
    if not 1 <= np.prod([len(delays), *map(len, options)], dtype=float) <= _MOST_SCENARIOS:
        raise InputError(
            f"Give between 1 and {_MOST_SCENARIOS:,} combinations of values and delays."
        )
    if not 0 < study.day(start) + min(delays) <= study.day(start) + max(delays) <= days:
        raise InputError(
            f"A change must start between {study.date(1)} and {study.date(days)}. Move it."
        )
    # No change goes through the same kernel, so that it differs by no rounding error either.
    plans = [Scenario(NO_CHANGE, None, {name: name for name in (*values, *factors)})]
    for combination, delay in product(product(*options), delays):
        label = ", ".join(change.label for change in combination)
        if delay:
            label += f", {delay:+d} d"
        formulas = {change.name: change.formula for change in combination}
        plans.append(Scenario(label, start + dt.timedelta(days=delay), formulas))
    return plans


def _check_formula(study: Study, change: _Change) -> None:
    model, name = study.model, change.name
    over_time = [*model.dated, *model.walks]
    known = [*model.constants, *(over_time if name in over_time else ())]
    try:
        model.shapes.parse(change.formula, known, study.start, fits=model.shapes.dims(name))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _points(accepted: Accepted, sample: int | None) -> tuple[dict[str, Floats], int]:
    """The best fit first, then the rest of the set."""
    best = accepted.below(np.inf).top(1)[:, 0].astype(np.int64)
    if not len(best):
        raise InputError(f"{accepted.cube.code} has no valid point. Leave it out with --regions.")
    indices, _, total = accepted.sample(sample) if sample != 0 else (best, [], 1)
    rest = indices[indices != best[0]][: None if sample is None else max(sample - 1, 0)]
    return accepted.cube.lattice.points(np.concatenate([best, rest])), total


def _refined(study: Study, code: str, optima: Sequence[Row]) -> tuple[dict[str, Floats], int]:
    rows = [row for row in optima if row["error"] != "inf"]
    if not rows:
        raise InputError(f"{code} has no refined fit. Run `episweep refine` first.")
    return points_in(rows, study), len(rows)


def _run(
    kernel: Kernel,
    plans: list[Scenario],
    points: dict[str, Floats],
    total: int,
    days: int,
    medians: bool,
) -> tuple[list[Row], list[str]]:
    """With `medians`, no point is the best: a row gives their median and their middle 95 %."""
    study, rows = kernel.study, []
    column, unchanged = "projected" if study.projected in _COLUMNS else study.projected, None
    for plan in plans:
        parts = [_outcomes(kernel, plan, batch, days) for batch in batches(study, points, days)]
        projected, peak, peak_day = np.hstack(parts)
        if unchanged is None:  # the first plan changes nothing
            unchanged = projected
        named = {
            column: projected,
            "change": projected - unchanged,
            "peak": peak,
            "peak_day": peak_day,
        }
        row: Row = {"region": kernel.region.code, "scenario": plan.label, "start": plan.start}
        for name, values in named.items():
            row |= {
                name: values[0],
                f"{name}_min": np.fmin.reduce(values) if total else np.nan,
                f"{name}_max": np.fmax.reduce(values) if total else np.nan,
            }
            if medians and np.isfinite(values).any():
                low, row[name], high = np.nanquantile(values, CREDIBLE)
                row |= {f"{name}_q{CREDIBLE[0]}": low, f"{name}_q{CREDIBLE[2]}": high}
        peak_date = study.date(row["peak_day"]) if np.isfinite(row["peak_day"]) else None
        sound = int(np.isfinite(projected).sum())
        rows.append(row | {"peak_date": peak_date, "points": sound, "accepted": total})
    return rows, about_late_effects(kernel, plans, points, days)


def _outcomes(kernel: Kernel, plan: Scenario, points: dict[str, Floats], days: int) -> Floats:
    """Rows of projection, peak and peak day; NaN for a trajectory that is not sound."""
    study = kernel.study
    path = plan.trace(kernel, points, days)
    projected, peaking = over_time(study, path, study.projected), prevalence(study)
    if peaking:
        curve = over_time(study, path, peaking)
    else:
        curve = np.diff(projected, axis=0, prepend=projected[:1])
    outcomes = [projected[-1], curve.max(axis=0), curve.argmax(axis=0)]
    return np.where(is_sound(study, path), outcomes, np.nan)
