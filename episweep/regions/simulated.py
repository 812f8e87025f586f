"""Observations made from known parameters, to see what a sweep can recover."""

import zlib

import numpy as np

from episweep.errors import InputError, listing, suggest
from episweep.kernels.reference import integrate
from episweep.study.expressions import as_model_value
from episweep.study.lattice import Floats
from episweep.study.schema import Region, Study, population_of
from episweep.study.sources import Simulation


def truth(study: Study, region: Region) -> dict[str, float]:
    """The parameters that a region's simulated series come from."""
    given = {k: v for s in study.data if s.simulate for k, v in s.simulate.truth.items()}
    given |= region.truth
    for name in given.keys() - set(study.model.parameters):
        remedy = suggest(name, study.model.parameters)
        raise InputError(f"`truth` names '{name}', which the model does not have. {remedy}")
    values = dict(study.lattice(region).fixed) | {
        name: as_model_value(x, study.start) for name, x in given.items()
    }
    if absent := [name for name in study.model.parameters if name not in values]:
        raise InputError(f"Simulating {region.code} needs {listing(absent)}. Add it to `truth`.")
    return values


def simulate_series(study: Study, region: Region, how: Simulation, days: int) -> dict[str, Floats]:
    """Each fitted observable from day 0. With noise, each day's change is a whole number."""
    values = {**truth(study, region), "N": float(population_of(region))}
    path = list(integrate(study, values, days))
    series = {}
    for name in study.fitted:
        exact = np.array([now[name] for now in path], dtype=float)
        rng = np.random.default_rng([how.seed, zlib.crc32(f"{region.code} {name}".encode())])
        noise = rng.lognormal(-(how.noise**2) / 2, how.noise, len(exact))
        noisy = np.cumsum(np.diff(exact, prepend=0) * noise)
        series[name] = np.maximum(np.round(noisy), 0) if how.noise else exact
    return series
