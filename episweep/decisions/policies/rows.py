"""The best policy as a table, in words, and as the data of a chart."""

import ast
from itertools import compress
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import listing
from episweep.core.tables import readable
from episweep.cube.paths import main_curve
from episweep.decisions.policies.problems import Problem
from episweep.decisions.scenarios.contrasts import ComparedOutcome, band_of
from episweep.decisions.scenarios.files import NO_CHANGE
from episweep.ensembles.ensemble import Ensemble

BEST = "the best policy"
_NOTICEABLE = 0.002  # of a choice's range
_DRAWN_MEMBERS = 400
_DRAWN_DAYS = 121


def shown_choices(problem: Problem, values: Floats) -> dict[str, Any]:
    """Return one policy's values by cell, with dates as dates."""
    study = problem.goal.study
    space = problem.space
    shown = {}
    for cell, value, is_dated in zip(space.cells, values.tolist(), space.is_dated, strict=True):
        shown[cell] = study.date(round(value) + 1) if is_dated else value
    return shown


def shown_value(problem: Problem, tree: ast.expr, value: float) -> Any:
    """Return an expression's value; as a date if the expression is just a chosen date."""
    dated = [decision.name for decision in problem.space.decisions if decision.is_dated]
    is_date = isinstance(tree, ast.Name) and tree.id in dated
    return problem.goal.study.date(round(value) + 1) if is_date and np.isfinite(value) else value


def about_rivals(problem: Problem, as_good: Floats) -> str:
    lowest = shown_choices(problem, as_good.min(axis=0))
    highest = shown_choices(problem, as_good.max(axis=0))
    differs = np.ptp(as_good, axis=0) > _NOTICEABLE * problem.space.widths
    ranges = []
    for cell in compress(lowest, differs):
        ranges.append(f"{cell} from {_in_brief(lowest[cell])} to {_in_brief(highest[cell])}")
    if not ranges:
        return (
            "Of the policies tried, only those very near it are as good, within Monte Carlo error."
        )
    return f"Within Monte Carlo error, some policies are as good with {listing(ranges, 8)}."


def _in_brief(value: Any) -> str:
    return readable(float(f"{value:.3g}") if isinstance(value, float) else value)


def epidemic_chart(problem: Problem, best: Floats) -> dict[str, Any]:
    """Return the epidemic with and without the policy, in the form of a scenario's chart."""
    testbed = problem.testbed
    study = testbed.kernel.study
    outcome = ComparedOutcome.named(study, problem.goal.statistics[0].quantity)
    curve = main_curve(study) if outcome.kind == "final" else outcome.expression
    members = problem.fresh.first(_DRAWN_MEMBERS)
    chosen = np.tile(problem.space.values(best[None]), (len(members), 1))
    days = np.unique(np.linspace(0, study.horizon, _DRAWN_DAYS).round().astype(int))
    runs = {
        NO_CHANGE: (members.points, testbed.unchanged),
        BEST: (testbed.under(members.points, chosen), testbed.changed),
    }
    bands = {}
    for label, (points, scenario) in runs.items():
        ensemble = Ensemble.ranked(testbed.kernel, "prior", points)
        bands[label] = band_of(ensemble.trace([curve], scenario=scenario)[curve][days], True)
    shown = {"outcome": {"expression": curve}, "against": NO_CHANGE, "medians": True}
    return shown | {"days": days.tolist(), "bands": bands}
