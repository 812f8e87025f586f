"""The report of a sweep without data: outcomes by policy, trajectories, and sensitivity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.checks import caveats, sweeps
from episweep.checks.needs import allows
from episweep.core.errors import listing
from episweep.core.messages import by_text
from episweep.core.tables import Row, readable
from episweep.cube.accepted import Accepted
from episweep.cube.paths import main_curve
from episweep.decisions.sensitivity import computing as sensitivity
from episweep.decisions.sensitivity.sampled import FEWEST_SAMPLES
from episweep.ensembles.ensemble import Ensemble
from episweep.questions import policies
from episweep.questions.queries import about_horizon, query_rows
from episweep.report.charts import chance as chance_charts
from episweep.report.charts import outcomes as outcome_charts
from episweep.report.charts.scenarios import Shown
from episweep.report.draw import html
from episweep.report.draw.plot import Plot
from episweep.storage.reader import Cube
from episweep.study.space.lattice import Lattice

_TRAJECTORIES = 1024  # for each policy
_MOST_BANDS = 12
_MOST_HISTOGRAMS = 3  # outcomes that get them
_HISTOGRAM_POINTS = 200_000  # epidemics, for all policies together
_SENSITIVITY_POINTS = 2**17  # for each outcome whose indices the store does not hold


@dataclass(frozen=True)
class OutcomeDistribution:
    title: str
    chart: Plot
    table: list[Row]


@dataclass(frozen=True)
class OutcomeSection:
    label: str
    has_policies: bool
    distributions: list[OutcomeDistribution]
    histograms: list[Plot]
    bands: list[Plot]
    sensitivities: list[dict[str, Any]]
    scenarios: Shown | None
    parameters: list[Row]


def render_outcomes(sets: Sequence[Accepted], scenarios: Mapping[str, Shown]) -> str:
    reader = sets[0].reader
    study = sets[0].reader.study
    saved = reader.saved("sensitivity")
    sections = []
    notes = {}
    for accepted in sets:
        code = accepted.cube.code
        groupings = policies.groupings(accepted.cube.lattice)
        outcomes = policies.outcomes_of(study)
        cut_off = [line for name in outcomes for line in about_horizon(accepted, name)]
        notes[code] = [*reader.manifest.notes[code], *cut_off]
        distributions = [_distribution(accepted, name, by) for name in outcomes for by in groupings]
        section = OutcomeSection(
            label=accepted.cube.region.label,
            has_policies=any(groupings),
            distributions=distributions,
            histograms=_histograms(accepted, groupings[0]) if study.stochastic else [],
            bands=_bands(accepted, groupings[0]),
            sensitivities=with_charts(_sensitivities(accepted, saved.get(code, []))),
            scenarios=scenarios.get(code),
            parameters=_parameters(accepted.cube),
        )
        sections.append(section)
    warnings = [
        *caveats.about_data(reader),
        *sweeps.findings(sets),
        *by_text(notes),
        *reader.manifest.data["warnings"],
        *sweeps.about_scheme(study),
    ]
    return html.render(
        "outcomes.html",
        study=study,
        points=sum(accepted.cube.lattice.size for accepted in sets),
        meaning=caveats.ONLY_ASSUMED,
        warnings=warnings,
        sections=sections,
        versions=reader.manifest.versions,
    )


def _policy_name(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} {readable(x)}" for name, x in values.items()) or "all points"


def _distribution(accepted: Accepted, outcome: str, by: Sequence[str]) -> OutcomeDistribution:
    study = accepted.cube.study
    rows = query_rows(accepted, policies.EVERY_POINT, outcome, outcome_charts.LEVELS, by)
    quantity = outcome
    if outcome == "projected":
        quantity = f"{study.projected} at the horizon"
    cells = [{name: row[f"by_{name}"] for name in by} for row in rows]
    # The caption names the axes, which leaves room for their values.
    names = [", ".join(map(readable, cell.values()))[:28] or "all" for cell in cells]
    chart = outcome_charts.distributions(rows, names, quantity)
    title = quantity + (f" by {listing(by)}" if by else "")
    chart.caption = f"{title}."
    if "defined" in rows[0]:
        shares = [row["defined"] / row["count"] for row in rows if row["count"]]
        ends = [f"{100 * share:.3g}" for share in (min(shares), max(shares))]
        some = " to ".join(dict.fromkeys(ends))
        chart.caption += (
            f" It is undefined at some points, so this shows only the {some} % at which it has a "
            "value. The table counts them."
        )
    statistics = html.without(rows, "region", "epsilon", *(f"by_{name}" for name in by))
    table = [{"policy": _policy_name(x)} | row for x, row in zip(cells, statistics, strict=True)]
    return OutcomeDistribution(title, chart, table)


def _histograms(accepted: Accepted, by: Sequence[str]) -> list[Plot]:
    """Draw a histogram for each policy. The projection stands in if the model has no outcome."""
    lattice = accepted.cube.lattice
    outcomes = list(accepted.cube.study.model.outcomes)
    outcomes = outcomes[:_MOST_HISTOGRAMS] or ["projected"]
    cells = list(product(*(lattice.axes[name] for name in by)))
    if len(cells) > _MOST_BANDS:
        return _histograms(accepted, by[:-1])
    indices, columns, _ = accepted.sample(_HISTOGRAM_POINTS, *outcomes)
    points = lattice.points(indices)
    plots = []
    for name, values in zip(outcomes, columns, strict=True):
        quantity = (
            f"{accepted.cube.study.projected} at the horizon" if name == "projected" else name
        )
        for cell in cells if np.isfinite(values).any() else ():
            policy = {axis: lattice.shown(axis, x) for axis, x in zip(by, cell, strict=True)}
            under_policy = np.ones(len(values), bool)
            for axis, x in zip(by, cell, strict=True):
                under_policy &= points[axis] == x
            plots.append(chance_charts.histogram(values[under_policy], quantity, values))
            plots[-1].caption += f" For {_policy_name(policy)}." if by else ""
    return plots


def _bands(accepted: Accepted, by: Sequence[str]) -> list[Plot]:
    """Return a chart for each policy, all on one scale."""
    cube = accepted.cube
    study = accepted.cube.study
    lattice = accepted.cube.lattice
    cells = list(product(*(lattice.axes[name] for name in by)))
    if len(cells) > _MOST_BANDS:
        return _bands(accepted, by[:-1])
    kernel = cube.kernel()
    name = main_curve(study)
    plots = []
    single = []
    # Every policy gets the same points, or chance would make equal ones look different.
    shared = lattice.points(_even_sample(lattice))
    for cell in cells:
        values = dict(zip(by, cell, strict=True))
        points = shared | {axis: np.full_like(shared[axis], x) for axis, x in values.items()}
        valid = kernel.at(points).error < np.inf
        if valid.any():
            curves = Ensemble.ranked(kernel, "prior", points).take(valid).trace([name])[name]
            policy = _policy_name({axis: lattice.shown(axis, x) for axis, x in values.items()})
            plots.append(outcome_charts.band(study.start, curves, name))
            plots[-1].caption = f"{name} for {policy}, from {valid.sum():,} trajectories."
            if study.stochastic:
                single.append(chance_charts.epidemics(study.start, curves, name))
                single[-1].caption += f" For {policy}." if by else ""
    limits = np.array([plot.marks[0].y for plot in plots])  # of the widest bands
    for plot in plots:
        plot.y = replace(plot.y, low=min(0, limits.min()), high=1.05 * max(0, limits.max()))
    return [*single, *plots]


def _even_sample(lattice: Lattice) -> NDArray[np.int64]:
    """Lattice indices: the first samples, which are the most evenly spread, at random axes."""
    count = min(_TRAJECTORIES, lattice.size)
    indices = np.random.default_rng(0).choice(lattice.size, count, replace=False)
    if lattice.is_sampled:
        indices += np.arange(count) % lattice.samples - indices % lattice.samples
    return indices


def _sensitivities(
    accepted: Accepted, saved: Sequence[sensitivity.Answer]
) -> list[sensitivity.Answer]:
    """Return the indices in the store, and a quick estimate for each outcome that it lacks."""
    lattice = accepted.cube.lattice
    answers = list(saved)
    varying = sum(length > 1 for length in lattice.binned.shape)
    affordable = 2 ** ((_SENSITIVITY_POINTS // (varying + 2)).bit_length() - 1)
    has_indices = varying and allows("sensitivity", accepted.cube.study)
    for outcome in policies.outcomes_of(accepted.cube.study) if has_indices else ():
        if not any(answer["outcome"] == outcome for answer in saved):
            answers.append(sensitivity.compute(accepted, outcome, max(affordable, FEWEST_SAMPLES)))
    return answers


def with_charts(answers: Sequence[sensitivity.Answer]) -> list[dict[str, Any]]:
    shown = []
    for answer in answers:
        chart = outcome_charts.sensitivity(answer["rows"], answer["where"])
        table = html.without(answer["rows"], "region", "outcome")
        shown.append({**answer, "chart": chart, "table": table})
    return shown


def _parameters(cube: Cube) -> list[Row]:
    lattice = cube.lattice
    model = cube.study.model
    rows = []
    for name, axis in cube.study.axes(cube.region).items():
        if axis.is_hierarchy:
            text = listing(f"{key}: {value}" for key, value in axis.to_dict().items())
        elif axis.distribution:
            text = axis.distribution
            if name in cube.study.bounds:
                text += ", from {} to {}".format(*map(readable, cube.study.bounds[name]))
        else:
            cell = cube.study.cells[name][0]
            values = lattice.axes[name] if axis.swept else [lattice.fixed[cell]]
            text = listing(readable(lattice.shown(cell, x)) for x in values)
        described = model.about.get(name)
        meaning = (
            described.meaning + (f" ({described.unit})" if described.unit else "")
            if described
            else ""
        )
        rows.append({"parameter": name, "values": text, "meaning": meaning})
    return rows if model.about else html.without(rows, "meaning")
