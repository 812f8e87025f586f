"""Observations made from known parameters, to see what a sweep can recover."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from episweep.core.arrays import Floats, columns_of
from episweep.core.errors import InputError, listing
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.likelihoods import distribution
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.reference import integrate
from episweep.kernels.step_trial import with_safe_step
from episweep.study.model.expressions import as_model_value
from episweep.study.model.strata import base_of
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.sources import Simulation
from episweep.study.stochastic import RUN
from episweep.study.weekdays import factor_names


def truth(study: Study, region: Region) -> dict[str, float]:
    """Return the parameters that a region's simulated series come from."""
    given = {k: v for s in study.data if s.simulate for k, v in s.simulate.truth.items()}
    given |= region.truth
    try:
        given = study.by_cell(given)
    except InputError as error:
        raise InputError(f"truth: {error}") from None
    unestimated = region.model_copy(update={"weekdays": None})
    values = dict(study.lattice(unestimated).fixed)
    values |= {name: as_model_value(value, study.start) for name, value in given.items()}
    absent = dict.fromkeys(base_of(name) for name in study.all_cells if name not in values)
    if absent:
        raise InputError(f"Simulating {region.code} needs {listing(absent)}. Add it to `truth`.")
    return values


def simulate_series(
    study: Study, regions: Sequence[Region], how: Simulation, days: int
) -> dict[str, dict[str, Floats]]:
    """Return each region's fitted observables from day 0.

    Regions with the same inputs go together.
    """
    if len(regions) > 1 and (study.stochastic or any(region.inputs for region in regions)):
        alone = (simulate_series(study, [region], how, days) for region in regions)
        return {code: series for simulated in alone for code, series in simulated.items()}
    known = [{**truth(study, region), "N": study.given(region, 0)["N"]} for region in regions]
    values = columns_of(known, (*study.all_cells, "N"))
    if study.stochastic:
        path = _one_epidemic(Kernel(study, regions[0]), values, how.seed, days)
    else:
        for region, point in zip(regions, known, strict=True):
            study = with_safe_step(Kernel(study, region), point, days).study
        path = list(integrate(study, study.given(regions[0], days) | values, days))
    series: dict[str, dict[str, Floats]] = {region.code: {} for region in regions}
    for name in study.fitted:
        exact = np.stack([np.broadcast_to(now[name], len(regions)) for now in path], 1, dtype=float)
        for code, row in zip(series, exact, strict=True):
            series[code][name] = _with_noise(row, how, f"{code} {name}") if how.noise else row
        likelihood = study.loss.likelihood_of(name)
        for i, code in enumerate(series) if likelihood and not how.noise else ():
            spreads = [now(study.spreads.get(name, "0")) for now in path]
            spread = np.array([np.broadcast_to(of_day, len(regions))[i] for of_day in spreads])
            factors = _weekday_factors(study, name, known[i], days)
            series[code][name] = _drawn(
                study, name, exact[i], factors, spread, _generator(how, f"{code} {name}")
            )
    return series


def _one_epidemic(
    kernel: Kernel, values: dict[str, Floats], seed: int, days: int
) -> list[Namespace]:
    """Return one epidemic, by day. No sweep has a run below 0, so none meets this very one."""
    model = kernel.study.model
    path = kernel.trace({**values, RUN: -1 - seed}, days)
    given = kernel.study.given(kernel.region, days) | values

    def on(day: int) -> Namespace:
        state = {name: path[name][day] for name in model.state}
        return Namespace(model, given | {"t": float(day)} | state)

    return list(map(on, range(days + 1)))


def _generator(how: Simulation, label: str) -> np.random.Generator:
    return np.random.default_rng([how.seed, zlib.crc32(label.encode())])


def _weekday_factors(study: Study, name: str, known: Mapping[str, float], days: int) -> Floats:
    if not study.loss.by_weekday(name):
        return np.ones(days + 1)
    factors = np.array([known[x] for x in factor_names(name, study.start)])
    return np.resize(factors / factors.mean(), days + 1)


def _drawn(
    study: Study,
    name: str,
    exact: Floats,
    factors: Floats,
    spread: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Observations as the study's own likelihood would make them."""
    noise = distribution(study.loss.likelihoods[base_of(name)].distribution, spread)
    if not study.loss.of_new_counts(name):
        return np.asarray(noise.draw(rng, exact * factors))
    return np.asarray(np.cumsum(noise.draw(rng, np.diff(exact, prepend=exact[0]) * factors)))


def _with_noise(exact: Floats, how: Simulation, label: str) -> Floats:
    """Scale each day's change at random, and round the totals."""
    noise = _generator(how, label).lognormal(-(how.noise**2) / 2, how.noise, len(exact))
    noisy: Floats = np.maximum(np.round(np.cumsum(np.diff(exact, prepend=0) * noise)), 0)
    return noisy
