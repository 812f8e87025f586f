"""Trajectories over time: one for given parameters, or a band for the accepted set."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.analysis import noise, statistics
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.chance_checks import check_form, refuse_negative_rates
from episweep.analysis.doubts import about_trajectories
from episweep.analysis.draws import required_draws
from episweep.analysis.paths import is_sound, over_time, traced
from episweep.analysis.predictive import Predictive
from episweep.analysis.queries import accepted_sets, all_points, without_fit
from episweep.errors import InputError, listing
from episweep.kernels.kernel import Kernel
from episweep.kernels.meaning import as_meant
from episweep.kernels.step_choice import for_one_point
from episweep.kernels.symbolic.system import symbols_of
from episweep.messages import log, warn_of
from episweep.regions.inputs import with_inputs
from episweep.regions.observations import observe
from episweep.regions.without_data import with_populations
from episweep.storage.reader import StoreLike
from episweep.study import limits
from episweep.study.arrays import Floats
from episweep.study.expressions import read_model_value
from episweep.study.lattice import Lattice
from episweep.study.loading import StudyLike, load_study
from episweep.study.regions import Regions
from episweep.study.schema import Study
from episweep.study.stochastic import RUN
from episweep.study.strata import base_of
from episweep.study.thresholds import ThresholdLike
from episweep.study.ticks import times_from

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES = 50_000_000


def checked_days(study: Study, days: int | None) -> int:
    if days is not None and not 0 <= days <= limits.DAYS:
        raise InputError(f"days is {days}. Choose a number from 0 to {limits.DAYS:,}.")
    return study.horizon if days is None else days


def tell_of_held_walks(study: Study, days: int) -> None:
    held = [name for name, x in study.walks.items() if days >= x.first_days[-1] + x.days]
    if held:
        log.warning(
            "%s stops walking at the horizon, %s, so later ranges are too narrow. Run the study "
            "with a later `horizon`.",
            listing(held),
            study.date(study.horizon),
        )


@shared_arguments
def simulate(
    study: StudyLike,
    values: Mapping[str, float | str | dt.date] | None = None,
    *,
    regions: Regions = None,
    days: int | None = None,
    runs: int | None = None,
) -> "pd.DataFrame":
    """One trajectory for each region. It needs no data.

    Args:
        study: A built-in name, a YAML file, YAML text, a mapping or a `Study`.
        values: A number or a date for each swept parameter; fixed ones may be changed too. For a
            walk or strata, `R` sets all values, and a name such as `R[2024-10-06]` sets one.
        {regions}
        days: The last day, counted from the study's `start`. Default: its horizon.
        runs: How many epidemics of a stochastic study. Default: one.

    Returns:
        A row for each region and day, with the columns region, day, date, the compartments (people)
        and the observables, with one such as `R[old,full]` for each stratum; and R0 and Rt, if the
        model names its `infected`. A stochastic study has those rows for each run, which is a
        column too.
    """
    import pandas as pd

    study = as_meant(load_study(study))
    study = study if study.data else with_populations(study)
    if study.ahead is not None and study.data:
        with suppress(InputError):  # the data may be yet to come
            study = observe(study).study
    if study.regions_from_data or any(region.population is None for region in study.regions):
        study = observe(study, whole=True).study
    study = with_inputs(study)
    days = checked_days(study, days)
    _check_runs(study, runs, days)
    given = _parse_values(study, values or {})
    for line in about_trajectories(study):
        log.warning("%s", line)
    tables = []
    for region in (r for r in study.select(regions) if r.population or regions is not None):
        kernel = Kernel(study, region)
        _require_values(kernel, given)
        point = kernel.lattice.point(0) | given
        tables.append(_simulated(for_one_point(kernel, point, days), point, days, runs or 1))
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    table.attrs["simulated"] = False
    return table


def _check_runs(study: Study, runs: int | None, days: int) -> None:
    if runs is None:
        return
    if not study.stochastic:
        raise InputError(
            "Without chance, all runs are alike. Leave out `runs`, or give the study `stochastic: "
            "{runs: 1000}` in place of `solver`."
        )
    most = _MOST_VALUES // ((days + 1) * len(study.model.shapes.flat(study.model.state)))
    if not 1 <= runs <= max(most, 1):
        raise InputError(f"runs is {runs}. Choose a number from 1 to {max(most, 1):,}.")


def _simulated(kernel: Kernel, point: dict[str, Any], days: int, runs: int) -> "pd.DataFrame":
    import pandas as pd

    study, model = kernel.study, kernel.study.model
    points = point | {RUN: np.arange(runs)} if study.stochastic else point
    if study.stochastic:
        warn_of({kernel.region.code: check_form(kernel, point)})
    path = kernel.trace(points, days)
    if not is_sound(study, path).all():
        if study.stochastic:
            refuse_negative_rates(kernel, points, days)
        log.warning(
            "%s: a compartment turns negative or diverges, so a sweep would mark this point "
            "invalid.",
            kernel.region.code,
        )
    run, day = np.indices((runs, days + 1)).reshape(2, -1)
    time = {RUN: run} if study.stochastic else {}
    time |= {"day": day, "date": times_from(study.start, day)}
    names = model.shapes.flat([*model.compartments, *model.staged, *model.observe, *model.derived])
    curves = {name: over_time(study, path, name).T.ravel() for name in names}
    return pd.DataFrame({"region": kernel.region.code, **time, **curves})


def _parse_values(study: Study, values: Mapping[str, Any]) -> dict[str, float]:
    parsed = {}
    for name, text in study.by_cell(values).items():
        try:
            parsed[name] = read_model_value(text, study.start)
        except ValueError as error:
            raise InputError(f"{base_of(name)}: {error}") from None
    return parsed


def _require_values(kernel: Kernel, given: Mapping[str, float]) -> None:
    lattice, cells = kernel.lattice, kernel.study.cells
    used = symbols_of([*kernel.system.trajectory, *kernel.system.observables.values()])
    varying = {name for name in lattice.swept if lattice.dims.get(name) != 1} - set(given)
    absent = [name for name in cells if name in used and not varying.isdisjoint(cells[name])]
    if absent:
        typical = (
            lattice.shown(cells[name][0], _typical(lattice, cells[name][0])) for name in absent
        )
        example = " ".join(f"--set {name}={x}" for name, x in zip(absent, typical, strict=True))
        raise InputError(
            f"The study sweeps {listing(absent)}. Give each a value, such as: {example}"
        )


def _typical(lattice: Lattice, cell: str) -> float:
    hierarchy = lattice.hierarchies.get(base_of(cell))
    name = hierarchy.anchor if hierarchy else cell
    values = lattice.binned.axes[name] if name in lattice.swept else [lattice.fixed[name]]
    middle = float(values[len(values) // 2])
    if name not in lattice.drawn:
        return middle
    return round(middle) if name in lattice.dated else float(f"{middle:.3g}")


@dataclass(frozen=True)
class Sample:
    """Trajectories of the best fit, which comes first, and of a sample of an accepted set."""

    curves: dict[str, Floats]  # by expression: [day, trajectory]
    accepted: int

    @classmethod
    def of(cls, accepted: Accepted, expressions: Iterable[str], size: int, days: int) -> "Sample":
        cube = accepted.cube
        size = min(size, noise.MOST_EPIDEMICS) if cube.study.particles else size
        indices, _, total = accepted.sample(size)
        chosen = np.concatenate([accepted.below(np.inf).top(1)[:, 0].astype(np.int64), indices])
        if not len(chosen):
            return cls({text: np.full((days + 1, 1), np.nan) for text in expressions}, 0)
        points = cube.lattice.points(chosen)
        if cube.study.particles and total:
            more = noise.enough_epidemics(cube.lattice.points(indices), size)
            points = {n: np.append(points.get(n, [0])[0], x) for n, x in more.items()}
        return cls(traced(cube.kernel(), points, expressions, days), total)

    def band(self, curves: Floats, levels: Sequence[float]) -> dict[str, Any]:
        """By day: best, min, the quantiles, max and mean."""
        others = curves[:, 1:] if self.accepted else np.full((len(curves), 1), np.nan)
        labels = ["min", *(f"q{level:g}" for level in levels), "max"]
        return {
            "best": curves[:, 0],
            **dict(zip(labels, np.quantile(others, [0, *levels, 1], axis=1), strict=True)),
            "mean": others.mean(axis=1),
            "sample": curves.shape[1] - 1,
            "accepted": self.accepted,
        }


@shared_arguments
def bands(
    store: StoreLike,
    epsilon: ThresholdLike | None = None,
    *,
    name: str | None = None,
    regions: Regions = None,
    where: str | None = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    sample: int = 2000,
    days: int | None = None,
    posterior: bool = False,
    predictive: bool = False,
) -> "pd.DataFrame":
    """The spread of the accepted set's trajectories, or of the posterior's, on each day.

    Args:
        {store}
        {epsilon}
        name: A compartment, an observable, a walk or `Rt`; with strata, one such as `I[old]` or
            `sum(I)`. Default: the projected observable.
        {regions}
        {where}
        quantiles: Levels between 0 and 1.
        sample: A larger accepted set is sampled down to this many points, with a fixed seed.
        days: The last day, counted from the study's `start`. Default: its horizon.
        posterior: Use the draws that `posterior` has kept, in place of an accepted set. The
            quantiles are then credible bands, and best is the most probable draw.
        predictive: As `posterior`, with the observation noise: the bands in which reports should
            lie. A series fitted with `values: new` then has a row for each period's new count.

    Returns:
        A row for each region and day, with the columns region, day, date, best (the best fit's
        value), min, one such as `q0.5` for each level, max, mean, sample (points used) and
        accepted. Without data, there is no best.
    """
    import pandas as pd

    posterior = posterior or predictive
    sets = (
        all_points(store, regions) if posterior else accepted_sets(store, epsilon, regions, where)
    )
    study, levels = sets[0].reader.study, statistics.check_levels(quantiles)
    name, days = name or study.projected, checked_days(study, days)
    study.model.check_single(name, study.model.curves, "compartment or observable")
    if not 1 <= sample * (days + 1) <= _MOST_VALUES:
        raise InputError(
            f"sample is {sample}. Choose a number from 1 to {_MOST_VALUES // (days + 1):,}."
        )
    tell_of_held_walks(study, days)
    draws = (
        required_draws(sets[0].reader, [x.cube for x in sets], epsilon, where) if posterior else []
    )
    tables = []
    for i, each in enumerate(sets):
        shown = np.arange(days + 1)
        if predictive:
            found = Predictive.of(draws[i], name, sample, days)
            shown, drawn = found.days, Sample({name: found.reported}, draws[i].count)
        elif posterior:
            curves = traced(draws[i].cube.kernel(), draws[i].points(sample), [name], days)
            drawn = Sample(curves, draws[i].count)
        else:
            drawn = Sample.of(each, [name], sample, days)
        time = {"day": shown, "date": times_from(study.start, shown)}
        band = drawn.band(drawn.curves[name], levels)
        tables.append(pd.DataFrame({"region": each.cube.code, **time, **band}))
    table = pd.concat(tables, ignore_index=True)
    table.attrs["simulated"] = study.simulated
    return without_fit(table, study, "best")
