"""The frontier: the best that can be had at each value of one choice, or of one limit's bound."""

from collections.abc import Iterator

import numpy as np

from episweep.core.errors import InputError, brief, listing
from episweep.core.front_end import option
from episweep.core.tables import Row
from episweep.decisions.policies.files import PolicyPlan
from episweep.decisions.policies.problems import Problem
from episweep.decisions.policies.rows import shown_choices, shown_value
from episweep.decisions.policies.search import Search

POINTS = 9
_HIGHEST_CHANCE = 0.99


def frontier_name(plan: PolicyPlan, asked: str) -> str:
    """A limit may also be named by its number, from 1, or by how it begins."""
    choices = [x.name for x in plan.space.decisions if not x.is_shares]
    limits = {
        str(place): x.name for place, x in enumerate(plan.goal.limits, 1) if x.number is not None
    }
    if asked in (*choices, *limits.values()):
        return asked
    matches = [name for number, name in limits.items() if number == asked or name.startswith(asked)]
    if len(matches) != 1:
        offered = listing(map(repr, [*choices, *limits.values()])) or "none"
        raise InputError(
            f"{option('--frontier')} takes a choice that is one number, or a limit whose bound is "
            f"one, and not {brief(asked)}. This plan has {offered}."
        )
    return matches[0]


def frontier_rows(problem: Problem, name: str) -> list[Row]:
    goal = problem.goal
    searches = _along_choice if name in problem.space.columns else _along_limit
    rows = []
    for value, search in searches(problem, name):
        best = search.best()[None]
        figures, errors = problem.afresh(best)
        choices = shown_choices(problem, problem.space.values(best)[0])
        row: Row = {"region": problem.testbed.kernel.region.code, name: choices.pop(name, value)}
        objective = shown_value(problem, goal.objective, goal.sign * figures.loss[0])
        row |= {"objective": objective, "se": errors.loss[0]}
        if goal.limits:
            row["limits_met"] = search.has_met_limits
        rows.append(row | choices)
    return rows


def _along_choice(problem: Problem, name: str) -> Iterator[tuple[float, Search]]:
    space = problem.space
    column = space.columns[name].start
    even = np.tile(np.linspace(0, 1, POINTS)[:, None], len(space.cells))
    for place in np.unique(space.possible(even)[:, column]).tolist():
        yield place, problem.search(pinned={column: place})


def _along_limit(problem: Problem, name: str) -> Iterator[tuple[float, Search]]:
    """The bounds run from where the limit begins to cost, to the most that any policy meets."""
    (place, limit), *_ = ((at, x) for at, x in enumerate(problem.goal.limits) if x.name == name)
    written = limit.number or 0.0
    required = problem.cautious_margins.copy()
    required[place] = -np.inf
    unlimited = problem.search(required)
    free = unlimited.judge(unlimited.best()[None], None).exact.measured[0, place]
    design = problem.space.design(256, problem.rng(4))
    swept = unlimited.judge(design, unlimited.sweeping_members).exact
    reached = swept.measured[unlimited.meets_limits(swept), place]
    utmost = limit.sign * np.max(limit.sign * np.append(reached, free))
    ends = np.array([free, utmost])
    if limit.is_of_chance:
        ends = ends.clip(1 - _HIGHEST_CHANCE, _HIGHEST_CHANCE)
    bounds = {float(f"{bound:.3g}") for bound in np.linspace(ends[0], ends[1], POINTS)}
    for bound in sorted(bounds | {written}):
        required = required.copy()
        required[place] = limit.sign * (bound - written) + problem.cautious_margin(place, bound)
        yield bound, problem.search(required)
