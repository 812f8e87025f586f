"""How sure the best policy is: which others do as well, and what knowing more would be worth."""

import math
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.decisions.policies.problems import Problem
from episweep.decisions.policies.search import Search
from episweep.kernels.codegen.streams import KEY

_RIVALS = 192
_INFORMED_MEMBERS = 512
_FIRST_TRIES = 64
_TRIES_FOR_EACH = 30  # free number
_MOST_TRIES = 300
_EPIDEMICS = 32  # of each member, with chance


class Rivals(NamedTuple):
    as_good: Floats  # values, as [policy, cell]
    errors: Floats  # of each cell of the best: how far it moves with other members
    loss_error: float  # and how far that moves the loss


def rivals_of(problem: Problem, search: Search, best: Floats) -> Rivals:
    """A policy is as good if its loss is within the best's standard error, or if it would have won
    on another sample of the members."""
    space = problem.space
    tried = search.tried
    rng = problem.rng(2)
    leaders = tried.policies[search.ranking(tried)[: len(tried.policies) // 2 + 1]]
    count = _RIVALS if search.has_few_choices else _RIVALS // 4  # which can be only a glimpse
    some_leaders = np.unique(leaders[rng.integers(len(leaders), size=count // 3)], axis=0)
    reaches = np.geomspace(0.002, 1, count - len(some_leaders))[:, None]
    # Each neighbour differs in only some choices, so that those that do not matter show.
    moves = reaches * rng.uniform(-1, 1, (len(reaches), len(best)))
    moves *= rng.random(moves.shape) < 0.6
    # Each choice is also moved alone to the ends of its range.
    alone = np.eye(len(best))[: count // 4]
    at_ends = [np.where(alone, end, best) for end in (0, 1)]
    policies = space.possible(np.vstack([best, some_leaders, best + moves, *at_ends]))

    values = problem.outcomes(problem.seen, policies)[:, 0]
    choices = problem.choices(policies)
    figures = problem.figures(values, choices)
    samples = problem.resampled(problem.seen, values, choices)
    losses = np.where(search.meets_limits(samples), samples.loss, np.inf)
    winners = losses.argmin(axis=1)[np.isfinite(losses).any(axis=1)]
    tolerance = samples.loss[:, 0].std() + 1e-9 * abs(figures.loss[0])
    is_as_good = search.meets_limits(figures) & (figures.loss <= figures.loss[0] + tolerance)
    is_as_good[[0, *winners]] = True
    chosen = space.values(policies)
    if not len(winners):
        return Rivals(chosen[:1], np.full(len(best), np.nan), 0.0)
    shifts = chosen[winners] - chosen[0]
    regrets = figures.loss[winners] - figures.loss[0]
    return Rivals(chosen[is_as_good], shifts.std(axis=0), float(regrets.std()))


def value_of_information(problem: Problem, best: Floats) -> tuple[float, float]:
    """Return how much better the objective would be if each member could have its own policy, and
    the standard error of that."""
    testbed = problem.testbed
    study = testbed.kernel.study
    if study.particles:
        return math.nan, math.nan  # a member's future is tied to the one past that it replays
    members = problem.fresh.first(_INFORMED_MEMBERS)
    parameters = [members.points[name] for name in testbed.kernel.rows]
    if not any(map(np.ptp, parameters)):
        return 0.0, 0.0

    # Nobody can know the luck of an epidemic. So each member has several, and is scored on others.
    epidemics = _EPIDEMICS if study.stochastic else 1
    members = members.first(2 * _INFORMED_MEMBERS // max(epidemics, problem.space.freedom))
    informed = _Informed(problem, len(members), epidemics)
    rng = problem.rng(3)
    points = {name: column.repeat(epidemics) for name, column in members.points.items()}

    def with_new_luck() -> dict[str, Floats]:
        return points | {KEY: rng.random(len(members) * epidemics)} if study.stochastic else points

    own = informed.best_of_each(with_new_luck(), best, rng)
    scored_on = with_new_luck()
    common_loss, common_losses = informed.scored(scored_on, np.tile(best, (len(members), 1)))
    own_loss, own_losses = informed.scored(scored_on, own)
    gains = common_losses - own_losses
    error = gains.std() / math.sqrt(members.effective)
    return max(common_loss - own_loss, 0.0), float(error)


class _Informed(NamedTuple):
    """Members that each follow a policy of their own."""

    problem: Problem
    members: int
    epidemics: int

    def scored(self, points: dict[str, Floats], policies: Floats) -> tuple[float, Floats]:
        """Return the loss of all members together, and that of each alone."""
        problem = self.problem
        testbed = problem.testbed
        chosen = problem.space.values(policies).repeat(self.epidemics, axis=0)
        values = testbed.run(testbed.under(points, chosen), testbed.changed)[:, 0]
        choices = problem.choices(policies)
        together = problem.figures(values[:, None], choices).loss.mean()
        alone = problem.figures(values.reshape(-1, self.members, self.epidemics), choices).loss
        return float(together), np.where(np.isnan(alone), np.inf, alone)

    def best_of_each(
        self, points: dict[str, Floats], best: Floats, rng: np.random.Generator
    ) -> Floats:
        """Search for all members at once: first everywhere, and then by random steps."""
        space = self.problem.space
        policies = np.tile(best, (self.members, 1))
        _, losses = self.scored(points, policies)
        strides = np.full((self.members, 1), 0.1)
        design = space.design(_FIRST_TRIES, rng)
        for turn in range(_FIRST_TRIES + min(_TRIES_FOR_EACH * space.freedom, _MOST_TRIES)):
            if turn < _FIRST_TRIES:
                tries = np.tile(design[turn], (self.members, 1))
            else:
                tries = space.possible(policies + strides * rng.standard_normal(policies.shape))
            _, tried_losses = self.scored(points, tries)
            is_better = tried_losses < losses
            policies[is_better] = tries[is_better]
            losses[is_better] = tried_losses[is_better]
            if turn >= _FIRST_TRIES:  # they keep their length if one step in five succeeds
                strides = np.minimum(strides * np.where(is_better, 1.5, 0.9)[:, None], 0.5)
        return policies
