"""What a study may say, but is more likely a slip. Each keeps its meaning, and gets a warning."""

from collections.abc import Mapping

import numpy as np

from episweep.analysis.chance_checks import about_chance
from episweep.analysis.reciprocity import about_contacts
from episweep.errors import listing
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.infection import infection_of
from episweep.kernels.symbolic.graph import Node, symbol
from episweep.kernels.symbolic.solvers import scheme
from episweep.kernels.symbolic.switches import conditions
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.study.axes import Axis
from episweep.study.model import Model
from episweep.study.priors import parse_prior
from episweep.study.schema import Study
from episweep.study.solver import DEFAULT_SOLVER
from episweep.study.ticks import Tick


def doubts(study: Study) -> list[str]:
    """Before a sweep."""
    return [
        *_unused_axes(study),
        *about_trajectories(study),
        *about_priors(study),
        *_dropped_thresholds(study),
    ]


def about_trajectories(study: Study) -> list[str]:
    """Those that concern even one run of the model."""
    system = System.of(study)
    return [
        *_late_dates(study),
        *_late_switches(study, system),
        *_early_events(study, system),
        *_walking_totals(study, system),
        *_unstated_step(study),
        *_numbered_inputs(study),
        *about_infected(study.model),
        *about_contacts(study, system),
        *about_chance(study, system),
    ]


def about_priors(study: Study) -> list[str]:
    regions = [study.axes(region) for region in study.regions]
    fixed = [name for name in study.priors if not any(axes[name].swept for axes in regions)]
    if not fixed:
        return []
    return [
        f"The prior of {listing(fixed)} is ignored, because the study fixes its value. To estimate "
        "it, give it an axis."
    ]


def about_infected(model: Model) -> list[str]:
    left_out = infection_of(model).infected[len(model.infected) :] if model.derived else []
    if not left_out:
        return []
    return [
        f"`infected` leaves out {listing(left_out)}, through which the infection also passes. "
        f"The reproduction numbers count that too. Write `infected: "
        f"[{', '.join([*model.infected, *left_out])}]`."
    ]


def _written_axes(study: Study) -> list[tuple[str, Axis]]:
    return [*study.parameters.items(), *(x for r in study.regions for x in r.parameters.items())]


def _unused_axes(study: Study) -> list[str]:
    system = System.of(study)
    used = symbols_of(
        [*system.trajectory, *system.observables.values(), *system.spreads.values(), system.allowed]
    )
    idle = dict.fromkeys(n for n, axis in _written_axes(study) if axis.swept and n not in used)
    if not idle:
        return []
    return [f"The model never uses {listing(idle)}, so sweeping it only repeats the work."]


def _late_dates(study: Study) -> list[str]:
    def first_time(name: str, axis: Axis) -> float:
        if axis.is_hierarchy:
            axis = next(iter(axis.hyperparameters(name).values()))
        if axis.distribution:
            return parse_prior(axis.distribution, study.start).arguments[0]
        return axis.numbers(study.start, 1)[0]

    dated = {name: axis for name, axis in _written_axes(study) if axis.dated}
    late = [name for name, axis in dated.items() if first_time(name, axis) >= study.horizon]
    if not late:
        return []
    horizon = study.date(study.horizon)
    return [f"{listing(late)} lies beyond the horizon ({horizon}). Check the year."]


def _late_switches(study: Study, system: System) -> list[str]:
    def is_late(condition: Node) -> bool:
        return condition.args[0 if condition.op in ("gt", "le") else 1] is symbol("t")

    late = any(map(is_late, conditions(system.rates, system.moving)))
    if scheme(study.scheme).nudge or not late:
        return []
    return [
        f"{'The chain' if study.stochastic else 'Euler'} reads the time as a step begins, so "
        "`t > X` or `t <= X` switches a whole step late when X is on a step's boundary. Write "
        "`t >= X` or `t < X` to switch at X."
    ]


def _dropped_thresholds(study: Study) -> list[str]:
    dropped = [text for text in study.epsilons if text not in study.thresholds]
    if not dropped or study.without_data:
        return []
    return [
        f"With `keep: {study.keep}`, the default thresholds are {listing(study.thresholds)}, "
        f"as {listing(dropped)} may lie above the ceiling."
    ]


def _early_events(study: Study, system: System) -> list[str]:
    for region in [r for r in study.regions if r.population and system.events][:20]:
        lattice = study.lattice(region)
        sample = lattice.points(np.random.default_rng(0).integers(0, lattice.size, 1000))
        values = Namespace(study.model, {**sample, **study.given(region)})
        if any(np.any(values(event.at) < -1) for event in study.model.events):
            return [
                f"An event can fall before `start` ({study.start}), and then happens at time 0, so "
                "those times all fit alike. Start earlier."
            ]
    return []


def _walking_totals(study: Study, system: System) -> list[str]:
    totals = (name for name in study.fitted if study.loss.of_new_counts(name))
    walks = symbols_of([system.observables[name] for name in totals]) & set(study.walks)
    if not walks:
        return []
    return [
        f"{listing(sorted(walks))} walks, and enters an observable that is a running total. So "
        "each step rescales all earlier counts too. Put it into the rate of a compartment that "
        "counts them instead."
    ]


def _unstated_step(study: Study) -> list[str]:
    solver = study.scheme
    otherwise = (study.model.solver if study.solver else None) or DEFAULT_SOLVER
    if "step" in solver.model_fields_set or solver.discrete or otherwise.step >= solver.step:
        return []
    return [
        f"`solver` names no step, so the step is {solver.step:g} day; without `solver` it would be "
        f"{otherwise.step:g}. State it: `solver: {{method: {solver.method}, step: "
        f"{otherwise.step:g}}}`."
    ]


def _numbered_inputs(study: Study) -> list[str]:
    given = [*study.inputs.items(), *(x for r in study.regions for x in r.inputs.items())]
    names = dict.fromkeys(
        name
        for name, own in given
        if name in study.model.dated and not own.times
        if isinstance(own.values, Mapping) and len(own.values) > 1
    )
    if not names or not isinstance(study.start, Tick):
        return []
    return [
        f"The keys of the input {listing(names)} are read as periods, like the data's times. So "
        "the value for 5 holds from the instant 4, one unit before a switch at `t >= 5`. Add "
        "`times: instants` to the input to have it hold from 5, or `times: periods` to keep this."
    ]
