"""Running one region's scenarios at many points, and comparing them point by point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.analysis.changes import Scenario, about_late_effects, safe_for
from episweep.analysis.draws import CREDIBLE
from episweep.analysis.monte_carlo import mean_with_error
from episweep.analysis.paths import batches, is_sound, outcome_of, over_time, prevalence
from episweep.analysis.tables import Row
from episweep.errors import InputError
from episweep.kernels.codegen.streams import KEY
from episweep.kernels.kernel import Kernel
from episweep.study.arrays import Floats
from episweep.study.schema import Study

_COLUMNS = ("scenario", "start", "change", "peak", "peak_day", "peak_date", "points", "accepted")
_MOST_DRAWN, _DRAWN_DAYS = 6, 61  # scenarios and days in a chart


class Outcome(NamedTuple):
    """What the scenarios are compared by."""

    column: str
    kind: str  # as a model's outcome has it
    expression: str

    @classmethod
    def named(cls, study: Study, name: str | None) -> "Outcome":
        model = study.model
        if name in model.outcomes:
            column = name if name in ("peak", "peak_day") or name not in _COLUMNS else "outcome"
            return cls(column, model.outcomes[name].kind, model.outcomes[name].expression)
        if not name or name == "projected":
            column = "projected" if name or study.projected in _COLUMNS else study.projected
            return cls(column, "final", study.projected)
        expression = f"sum({name})" if name.isidentifier() and model.shapes.dims(name) else name
        if name == "R0" and name in model.derived:
            raise InputError("R0 holds at the start, so no scenario changes it. Choose Rt.")
        model.check_single(expression, [*model.outcomes, *model.curves], "outcome or observable")
        model.check_single(expression, model.curves, "observable")
        return cls("outcome" if name in _COLUMNS else name, "final", expression)


@dataclass(frozen=True)
class Question:
    outcome: Outcome
    against: int  # the scenario that the others are compared with
    days: int
    medians: bool  # no point is the best, so a row gives their median and their middle 95 %
    curves: Sequence[str] = ()  # those to return whole
    summed: bool = False  # over regions, so each point's outcome is needed


class Contrasts(NamedTuple):
    rows: list[Row]
    chart: dict[str, object]  # plain data, which the store keeps
    warnings: list[str]
    outcomes: Floats  # [scenario, point], if they are to be summed
    curves: dict[str, Floats]  # [scenario, point, day, strata]


def contrast(
    kernel: Kernel,
    scenarios: Sequence[Scenario],
    points: dict[str, Floats],
    total: int,
    question: Question,
) -> Contrasts:
    """The best point comes first. `total` is how many the points were sampled from."""
    study, outcome, points = kernel.study, question.outcome, kernel.with_chance(points)
    kernel = safe_for(kernel, scenarios, points, question.days)
    days = np.unique(np.linspace(0, question.days, _DRAWN_DAYS).round().astype(int))
    reference = _run(kernel, scenarios[question.against], points, question, days)
    rows, bands, outcomes, curves = [], dict[str, object](), [], []
    warnings = about_late_effects(kernel, scenarios, points, question.days)
    clusters = _clusters(kernel, points) if study.stochastic else None
    for i, scenario in enumerate(scenarios):
        is_reference = i == question.against
        own = reference if is_reference else _run(kernel, scenario, points, question, days)
        value, peak, peak_day = own.results
        named = {outcome.column: value, "change": value - reference.results[0]}
        named.setdefault("peak", peak)  # the outcome may have this name
        named.setdefault("peak_day", peak_day)
        row: Row = {
            "region": kernel.region.code,
            "scenario": scenario.label,
            "start": scenario.start,
        }
        row |= statistics(named, question.medians, bool(total))
        if clusters is not None:  # where most epidemics die out, the median change is 0
            row |= mean_change(named["change"], clusters)
        undefined = own.sound - np.count_nonzero(~np.isnan(value))
        if undefined and len(value) > 1:
            warnings.append(
                f"{outcome.column} is undefined at {undefined:,} of {len(value):,} points in "
                f"{scenario.label!r}. The results and the changes leave those out."
            )
        day = row["peak_day"]
        peak_date = study.date(day) if np.isfinite(day) else None
        rows.append(row | {"peak_date": peak_date, "points": own.sound, "accepted": total})
        if (i < _MOST_DRAWN or is_reference) and own.sound:
            bands[scenario.label] = _band(own.drawn, question.medians)
        outcomes += [value] * question.summed
        curves.append(own.curves)
    chart = {
        "outcome": outcome._asdict(),
        "against": scenarios[question.against].label,
        "medians": question.medians,
        "days": days.tolist(),
        "bands": bands,
    }
    return Contrasts(
        rows,
        chart,
        warnings,
        np.array(outcomes),
        {name: np.stack([each[name] for each in curves]) for name in question.curves},
    )


def statistics(named: Mapping[str, Floats], medians: bool, spanned: bool = True) -> Row:
    row: Row = {}
    for name, values in named.items():
        row |= {
            name: values[0],
            f"{name}_min": np.fmin.reduce(values) if spanned else np.nan,
            f"{name}_max": np.fmax.reduce(values) if spanned else np.nan,
        }
        if medians:
            known = values[np.isfinite(values)]
            low, row[name], high = np.quantile(known if len(known) else np.nan, CREDIBLE)
            row |= {f"{name}_q{CREDIBLE[0]}": low, f"{name}_q{CREDIBLE[2]}": high}
    return row


def mean_change(changes: Floats, clusters: Floats) -> Row:
    return dict(zip(("change_mean", "change_se"), mean_with_error(changes, clusters), strict=True))


def _clusters(kernel: Kernel, points: Mapping[str, Floats]) -> Floats:
    """The runs of one sample are alike, and so are the copies of one epidemic."""
    lattice = kernel.lattice
    sampled = [name for name in lattice.swept if name not in lattice.axes]
    if lattice.runs and lattice.samples > 1 and sampled:
        return np.asarray(np.sum([points[name] for name in sampled], axis=0))
    return points[KEY]


def _band(curves: Floats, medians: bool) -> list[list[float]]:
    """Its low edge, its middle and its high edge."""
    curves = np.nan_to_num(curves)
    low, middle, high = np.quantile(curves, CREDIBLE if medians else (0, 0.5, 1), axis=1)
    return [
        [float(f"{x:.5g}") for x in row] for row in (low, middle if medians else curves[:, 0], high)
    ]


class _Run(NamedTuple):
    results: Floats  # rows of outcome, peak and peak day; NaN for a trajectory that is not sound
    sound: int
    drawn: Floats  # the outcome's curve on some days, where it is sound
    curves: dict[str, Floats]


def _run(
    kernel: Kernel,
    scenario: Scenario,
    points: dict[str, Floats],
    question: Question,
    days: NDArray[np.intp],
) -> _Run:
    study, (_, kind, expression) = kernel.study, question.outcome
    results, drawn, curves = [], [], {name: list[Floats]() for name in question.curves}
    for batch in batches(study, points, question.days):
        path = scenario.trace(kernel, batch, question.days)
        sound, curve = is_sound(study, path), over_time(study, path, expression)
        if peaking := prevalence(study):
            peaks = over_time(study, path, peaking)
        else:
            projected = over_time(study, path, study.projected)
            peaks = np.diff(projected, axis=0, prepend=projected[:1])
        found = [outcome_of(kind, curve), peaks.max(axis=0), peaks.argmax(axis=0)]
        results.append(np.where(sound, found, np.nan))
        drawn.append(curve[days][:, sound])
        for name, pieces in curves.items():
            shape = (*curve.shape, *study.model.shapes.shape(name))
            pieces.append(np.broadcast_to(path(name), shape).swapaxes(0, 1).copy())
            pieces[-1][~sound] = np.nan
    whole = {name: np.concatenate(pieces) for name, pieces in curves.items()}
    return _Run(np.hstack(results), sum(x.shape[1] for x in drawn), np.hstack(drawn), whole)
