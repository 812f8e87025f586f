"""Chains in continuous time, simulated and solved without episweep."""

import numpy as np


def gillespie(initial, moves, rates, days, runs, seed=0, bound=None):
    """Return the states on `days` as [day, run, compartment].

    `moves` has a row for each transition, and `rates(state, t)` a column. If they depend on time,
    `bound(state)` is a total rate that they never pass, and events are thinned.
    """
    rng = np.random.default_rng(seed)
    state = np.tile(np.array(initial, float), (runs, 1))
    moves = np.vstack([moves, np.zeros(len(initial))])
    states = []
    for start, end in zip([0, *days], days, strict=False):
        time = np.full(runs, float(start))
        going = np.arange(runs)
        while len(going):
            now = state[going]
            highest = bound(now) if bound else rates(now, time[going]).sum(axis=1)
            with np.errstate(divide="ignore"):
                time[going] += rng.exponential(size=len(going)) / highest
            in_time = time[going] < end
            going, now, highest = going[in_time], now[in_time], highest[in_time]
            sums = rates(now, time[going]).cumsum(axis=1)
            chosen = (sums <= (rng.random(len(going)) * highest)[:, None]).sum(axis=1)
            state[going] += moves[chosen]
        states.append(state.copy())
    return np.array(states)


def final_sizes(people, r0, first=1):
    """Return the chance of each final size of an SIR epidemic, from its chain of jumps."""
    sizes = np.zeros(people + 1)
    infections = np.arange(people - first + 1)
    pressure = r0 * (people - first - infections) / people
    to_infect = pressure / (1 + pressure)
    reached = (infections == 0) * 1.0  # after so many events, by the number of infections
    for events in range(2 * people):
        is_over = first + 2 * infections - events == 0
        sizes[first + infections[is_over]] += reached[is_over]
        reached[is_over] = 0
        infected = reached * to_infect
        reached -= infected
        reached[1:] += infected[:-1]
    return sizes


def errors_apart(ours, theirs):
    """Return how many standard errors the means and the variances of two samples differ by."""

    def apart(first, second):
        variance = first.var(axis=-1) / first.shape[-1] + second.var(axis=-1) / second.shape[-1]
        return np.abs(first.mean(axis=-1) - second.mean(axis=-1)) / np.sqrt(variance + 1e-12)

    squares = [(x - x.mean(axis=-1, keepdims=True)) ** 2 for x in (ours, theirs)]
    return np.array([apart(ours, theirs), apart(*squares)])
