"""A posterior's density: the prior of its unknowns, times each region's likelihood."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError, listing
from episweep.inference.density.unknowns import Unknowns
from episweep.kernels.calls import blocks_in
from episweep.kernels.kernel import Kernel
from episweep.kernels.workspace import Workspace

_MOST_LANES = 256


class Density:
    """The posterior of one region, or of all that are fitted together.

    Points are the rows of `z`.

    It stops at the last fitted day, so it knows nothing of a walk's later values.
    """

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self.kernels = list(kernels)
        self.fitted = [kernel.to_last_fitted_day() for kernel in kernels]
        self.unknowns = Unknowns(self.fitted)
        self.dimensions = self.unknowns.dimensions
        self.is_noisy = bool(kernels[0].study.particles)

    def unreachable(self) -> InputError:
        return InputError(
            f"The sampler could not reach the posterior of "
            f"{listing(x.region.code for x in self.kernels)} from its priors. See among "
            "the best fits that a valid point lies within them, and narrow `bounds`."
        )

    def draw_prior(self, rng: np.random.Generator, count: int) -> Floats:
        return np.ascontiguousarray(self.unknowns.draw(rng, count).T)

    def log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the log density of the prior, and of prior times likelihood."""
        table, log_prior = self.unknowns.at(np.ascontiguousarray(z.T))
        regions = zip(self.fitted, self.unknowns.named(table), strict=True)
        return log_prior, log_prior - sum(kernel.at(points).error for kernel, points in regions)

    def gradients(self, z: Floats) -> Floats:
        """Return the gradient of the log posterior, shaped as `z`; NaN where a point is invalid."""
        rows = z.reshape(-1, self.dimensions)
        count = min(len(rows), _MOST_LANES)
        lockstep = Lockstep(self, count)
        gradients = np.empty(rows.shape)
        for start in range(0, len(rows), count):
            part = slice(min(start, len(rows) - count), start + count)
            with np.errstate(all="ignore"):
                gradient = lockstep.gradient(np.ascontiguousarray(rows[part].T))
            gradients[part] = np.where(lockstep.errors < np.inf, gradient, np.nan).T
        return gradients.reshape(z.shape)

    def points(self, z: Floats, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Return each region's parameters. Past the data, a walk goes on as its prior says.

        The weekdays' factors are scaled to average 1, which no likelihood notices.
        """
        regions = self.unknowns.named(self.unknowns.at(z.T)[0])
        for kernel, points in zip(self.kernels, regions, strict=True):
            for walk in (x for x in kernel.lattice.hierarchies.values() if x.kind == "walk"):
                known = sum(cell in points for cell in walk.cells)
                steps = rng.standard_normal((len(walk.cells) - known, len(z))) * points[walk.sd]
                later = walk.going_on(points[walk.cells[known - 1]], steps, points)
                points |= zip(walk.cells[known - 1 :], later, strict=True)
            for names in kernel.study.weekday_factors.values():
                if names[0] in kernel.study.estimated_factors(kernel.region):
                    factors = np.array([points[name] for name in names])
                    points |= zip(names, factors / factors.mean(axis=0), strict=True)
        return regions

    def epidemics(self, z: Floats, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Return `points`, each with the epidemic that its filter drew, if the model has chance.

        A point's random numbers go by its values, so that is the very filter that the sampler saw.
        """
        regions = zip(self.kernels, self.points(z, rng), strict=True)
        return [kernel.with_chance(points) for kernel, points in regions]

    def log_prior_at(self, regions: Sequence[Mapping[str, Floats]]) -> Floats:
        """Return the log prior of what `points` gives.

        Deviations count in units of their sd, or else the most probable draw would be the one with
        the least sd.
        """
        values = {
            self.unknowns.keys[row]: points[name]
            for points, rows in zip(regions, self.unknowns.rows, strict=True)
            for name, row in rows.items()
        }
        terms = [prior.log_density(values[key]) for key, prior in self.unknowns.priors.items()]
        for kernel, points in zip(self.kernels, regions, strict=True):
            for hierarchy in kernel.lattice.hierarchies.values():
                cells = np.array([points[cell] for cell in hierarchy.cells])
                with np.errstate(all="ignore"):
                    innovations = hierarchy.innovations(points[hierarchy.anchor], cells, points)
                    standard = innovations / points[hierarchy.sd]
                terms += list(-(standard**2 + math.log(2 * math.pi)) / 2)
        return np.asarray(sum(terms))


class Lockstep:
    """A density's gradient for a fixed number of chains, which are the columns of `z`.

    It keeps its arrays from call to call, so it is for one thread.
    """

    def __init__(self, density: Density, chains: int) -> None:
        unknowns = density.unknowns
        kernels = density.fitted
        self._unknowns = unknowns
        self._chains = chains
        regions = list(zip(kernels, unknowns.rows, strict=True))
        # The regions' rows lie one after the other, and each is a copy of one of the table's.
        self._sources = np.array([rows[name] for kernel, rows in regions for name in kernel.rows])
        lanes = blocks_in(chains, kernels[0].width) * kernels[0].width
        typical = unknowns.at(np.zeros((density.dimensions, lanes)))[0]
        space = Workspace()
        shape = (len(self._sources), lanes)
        self._values = space.empty("values", shape)
        self._slopes = space.empty("slopes", shape)
        self._values[:] = typical[self._sources]
        self._errors = np.zeros((len(kernels), lanes))
        self._places = (self._sources[:, None] * chains + np.arange(chains)).ravel()

        self._calls = []
        start = 0
        for (kernel, rows), errors in zip(regions, self._errors, strict=True):
            of_region = slice(start, start + len(kernel.rows))
            points = {name: typical[row] for name, row in rows.items()}
            free = [name for name, row in rows.items() if row not in unknowns.constant_rows]
            self._calls.append(
                kernel.gradient_call(
                    points, free, space, self._values[of_region], errors, self._slopes[of_region]
                )
            )
            start = of_region.stop

    @property
    def errors(self) -> Floats:
        """−ln L where the gradient was last taken."""
        return np.asarray(self._errors[:, : self._chains].sum(axis=0))

    def gradient(self, z: Floats) -> Floats:
        """Return the gradient of the log posterior."""
        return self._unknowns.gradient(z, self._of_likelihood)

    def log_density(self, z: Floats) -> Floats:
        """`z` is where the gradient was last taken."""
        return self._unknowns.at(z)[1] - self.errors

    def _of_likelihood(self, table: Floats) -> Floats:
        self._values[:, : self._chains] = table[self._sources]
        self._slopes.fill(0)
        for call in self._calls:
            call()
        slopes = self._slopes[:, : self._chains].ravel()
        return -np.asarray(np.bincount(self._places, slopes, table.size), float).reshape(
            table.shape
        )
