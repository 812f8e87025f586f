"""What a posterior estimates, in one region or in several, and its prior.

A sampler sees a column `z` of coordinates that have no bounds: first the logits of the
hyperparameters, then those of the other single parameters, and then the deviations of each walk
and pool. From those comes a *table* with a row for every value that a region's kernel reads.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.kernels.kernel import Kernel
from episweep.study import weekdays
from episweep.study.parameters import Parameter, free_parameters
from episweep.study.space.bounds import Logistic
from episweep.study.space.hierarchies import ALL, SCALES, Hierarchy, ScaleName
from episweep.study.space.priors import Prior, WrittenPrior, parse_prior

T = TypeVar("T")
_TINY = 1e-14


class Key(NamedTuple):
    region: str  # `ALL`, if they share it
    name: str


@dataclass(frozen=True)
class Group:
    """The values of one walk or pool."""

    hierarchy: Hierarchy
    anchor: int  # rows of the table
    sd: int
    persistence: int | None
    values: slice
    deviations: slice  # rows of z
    unit: float  # of the deviations there: a typical sd

    @property
    def size(self) -> int:
        return int(self.deviations.stop - self.deviations.start)

    def innovations(self, table: Floats, z: Floats) -> Floats:
        """Return the independent parts of the deviations, in the same unit."""
        if self.persistence is None:
            return z[self.deviations]
        return np.asarray(
            z[self.deviations] + (1 - table[self.persistence]) * self.distances(table)
        )

    def distances(self, table: Floats) -> Floats:
        """Return how far a fading walk is from its rest before each step, in that unit."""
        return self.hierarchy.distances(table[self.values][:-1]) / self.unit


def priors_of(kernel: Kernel) -> dict[str, Prior]:
    """Return the prior of each single parameter that is free in this region."""
    priors = {}
    for parameter in free_parameters(kernel.study, kernel.region):
        name = parameter.name
        ends = (parameter.bounds.low, parameter.bounds.high)
        try:
            priors[name] = _written(kernel, parameter).cut(ends)
        except ValueError as error:
            raise InputError(f"The prior of {name} in {kernel.region.code}: {error}") from None
    for name in kernel.study.estimated_factors(kernel.region):
        priors[name] = parse_prior(weekdays.PRIOR, kernel.study.start).cut(None)
    return priors


def sampled_names(kernel: Kernel) -> list[str]:
    """Return the parameters that differ between a posterior's draws."""
    return [*kernel.lattice.swept, *kernel.study.estimated_factors(kernel.region)]


def _written(kernel: Kernel, parameter: Parameter) -> WrittenPrior:
    if parameter.prior:
        return parse_prior(parameter.prior, kernel.study.start)
    if parameter.on_log_axis and parameter.bounds.low <= 0:
        raise InputError(
            f"{parameter.name} is on a log axis and its bounds reach 0, where a uniform prior on "
            "that scale has no end. Give it a prior, or a lower bound above 0."
        )
    ends = parameter.bounds.low, parameter.bounds.high
    return WrittenPrior("loguniform" if parameter.on_log_axis else "uniform", ends)


def _key(kernel: Kernel, name: str) -> Key:
    return Key(ALL if name in kernel.lattice.shared else kernel.region.code, name)


def _runs(items: Sequence[T]) -> list[tuple[T, slice]]:
    """Neighbours that are equal, so that NumPy can take them together."""
    runs = []
    start = 0
    for item, same in groupby(items):
        stop = start + len(list(same))
        runs.append((item, slice(start, stop)))
        start = stop
    return runs


class Unknowns:
    def __init__(self, kernels: Sequence[Kernel]) -> None:
        priors = {_key(x, name): prior for x in kernels for name, prior in priors_of(x).items()}
        scales: dict[Key, ScaleName] = {}
        for kernel in kernels:
            for hierarchy in kernel.lattice.hierarchies.values():
                scales |= {
                    _key(kernel, hierarchy.anchor): hierarchy.scale_name,
                    _key(kernel, hierarchy.sd): "log",
                }
        names = list(dict.fromkeys(key.name for key in priors))
        order = sorted(priors, key=lambda key: (key not in scales, names.index(key.name)))
        self.priors = {key: priors[key] for key in order}
        self.hyperparameters = sum(key in scales for key in order)
        self._alike = _runs(list(self.priors.values()))
        self._scales = _runs([scales[key] for key in order[: self.hyperparameters]])
        bounds = [prior.bounds for prior in self.priors.values()]
        self._logistic = Logistic(bounds)
        self._of_hyperparameters = Logistic(bounds[: self.hyperparameters])

        self.keys = order.copy()  # of the table's rows
        constants = _constants(kernels, self.priors)
        self._constants = np.array(list(constants.values())).reshape(-1, 1)
        self.keys += constants
        self.constant_rows = range(len(order), len(self.keys))
        self.dimensions = len(order)
        self.groups = list[Group]()
        for hierarchy, members in _hierarchies(kernels):
            self._add_group(hierarchy, members, constants)
        row = {key: i for i, key in enumerate(self.keys)}
        # For each region, the table's row for each of its names.
        self.rows = []
        for kernel in kernels:
            parameters = (*kernel.lattice.swept, *kernel.lattice.fixed)
            self.rows.append({name: row[_key(kernel, name)] for name in parameters})

    def _add_group(
        self, hierarchy: Hierarchy, members: Sequence[Kernel], constants: Mapping[Key, float]
    ) -> None:
        anchor, sd = (_key(members[0], name) for name in (hierarchy.anchor, hierarchy.sd))
        cells = [_key(kernel, cell) for kernel in members for cell in hierarchy.cells]
        count = len(cells) - 1 if hierarchy.kind == "walk" else len(cells)
        typical_sd = constants.get(sd) or float(self.priors[sd].quantile(np.array(0.5)))
        first_row = len(self.keys)
        persistence = hierarchy.persistence and _key(members[0], hierarchy.persistence)
        group = Group(
            hierarchy,
            anchor=self.keys.index(anchor),
            sd=self.keys.index(sd),
            persistence=self.keys.index(persistence) if persistence else None,
            values=slice(first_row, first_row + len(cells)),
            deviations=slice(self.dimensions, self.dimensions + count),
            unit=typical_sd,
        )
        self.groups.append(group)
        self.keys += cells
        self.dimensions += count

    @property
    def free_sds(self) -> list[int]:
        """The rows of the sds that are estimated, both in z and in the table."""
        return [group.sd for group in self.groups if group.sd < self.hyperparameters]

    def at(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the table, and the log prior density of z."""
        table = np.empty((len(self.keys), z.shape[1]))
        terms = []
        for prior, rows in self._alike:
            table[rows], densities = prior.at_logit(z[rows])
            terms += list(densities)
        self._complete(table, z)
        for group in self.groups:
            sd = table[group.sd] / group.unit
            with np.errstate(all="ignore"):
                squares = ((group.innovations(table, z) / sd) ** 2).sum(axis=0)
                normalisation = group.size * np.log(sd * math.sqrt(2 * math.pi))
                terms.append(-squares / 2 - normalisation)
        log_prior = np.asarray(sum(terms, np.zeros(z.shape[1])))
        return table, np.where(np.isnan(log_prior), -np.inf, log_prior)

    def _complete(self, table: Floats, z: Floats) -> None:
        table[self.constant_rows.start : self.constant_rows.stop] = self._constants
        for group in self.groups:
            deviations = z[group.deviations] * group.unit
            table[group.values] = group.hierarchy.values(table[group.anchor], deviations)

    def gradient(self, z: Floats, of_likelihood: Callable[[Floats], Floats]) -> Floats:
        """Return the gradient of the log posterior by z.

        `of_likelihood` gives that of the log likelihood by the table.
        """
        table = np.empty((len(self.keys), z.shape[1]))
        singles = len(self.priors)
        table[:singles], slopes, of_jacobian = self._logistic(z[:singles])
        self._complete(table, z)
        by_table = of_likelihood(table)
        by_z = np.empty(z.shape)
        for group in self.groups:
            hierarchy = group.hierarchy
            innovations = group.innovations(table, z)
            sd = table[group.sd]
            pull = innovations * (group.unit / sd) ** 2
            by_table[group.sd] += ((innovations * pull).sum(axis=0) - group.size) / sd

            by_scaled = by_table[group.values] * hierarchy.scale.slope(table[group.values])
            if group.persistence is not None:
                by_table[group.persistence] += (pull * group.distances(table)).sum(axis=0)
                by_scaled[:-1] -= pull * ((1 - table[group.persistence]) / group.unit)
            anchor_slope = hierarchy.scale.slope(table[group.anchor])
            by_table[group.anchor] += by_scaled.sum(axis=0) / anchor_slope
            if hierarchy.kind == "walk":  # a step moves all later values
                by_scaled = by_scaled[:0:-1].cumsum(axis=0)[::-1]
            by_z[group.deviations] = by_scaled * group.unit - pull
        for prior, rows in self._alike:
            by_table[rows] += prior.distribution.slope(table[rows])
        by_z[:singles] = by_table[:singles] * slopes + of_jacobian
        return by_z

    def scaled(self, logits: Floats) -> tuple[Floats, Floats]:
        """Return each anchor on its own scale, and the logarithm of each sd; and their slopes."""
        values, slopes, _ = self._of_hyperparameters(logits)
        for name, rows in self._scales:
            slopes[rows] /= SCALES[name].slope(values[rows])
            values[rows] = SCALES[name].forward(values[rows])
        return values, slopes

    def coordinates(self, points: Sequence[Mapping[str, Floats]], margin: float) -> Floats:
        """Return z for these points of each region. What they share is taken from the first."""
        table = np.empty((len(self.keys), max(map(len, points[0].values()))))
        for of_region, rows in zip(points[::-1], self.rows[::-1], strict=True):
            for name, row in rows.items():
                table[row] = of_region[name]
        singles = [x.bounds.logit(table[i], margin) for i, x in enumerate(self.priors.values())]
        deviations = [
            x.hierarchy.deviations(table[x.anchor], table[x.values]) / x.unit for x in self.groups
        ]
        return np.vstack([*singles, *deviations])

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """z from the prior."""
        z = np.zeros((self.dimensions, count))
        for row, prior in enumerate(self.priors.values()):
            z[row] = prior.bounds.logit(prior.quantile(rng.random(count)), _TINY)
        table = self.at(z)[0] if self.groups else z
        for group in self.groups:
            hierarchy = group.hierarchy
            innovations = rng.standard_normal((group.size, count)) * table[group.sd]
            known = {}
            if hierarchy.persistence:
                known[hierarchy.persistence] = table[group.persistence]
            deviations = hierarchy.deviations_from(table[group.anchor], innovations, known)
            z[group.deviations] = deviations / group.unit
        return z

    def named(self, table: Floats) -> list[dict[str, Any]]:
        """Return each region's points."""

        def of_region(rows: Mapping[str, int]) -> dict[str, Any]:
            return {name: table[row] for name, row in rows.items()}

        return list(map(of_region, self.rows))


def _constants(kernels: Sequence[Kernel], free: Mapping[Key, Prior]) -> dict[Key, float]:
    constants = dict[Key, float]()
    for kernel in kernels:
        lattice = kernel.lattice
        values = {**lattice.fixed, **{name: float(x[0]) for name, x in lattice.axes.items()}}
        constants |= {_key(kernel, name): x for name, x in values.items()}
    return {key: value for key, value in constants.items() if key not in free}


def _hierarchies(kernels: Sequence[Kernel]) -> list[tuple[Hierarchy, list[Kernel]]]:
    """Return each walk and pool, with the regions that it spans."""
    spans: dict[Key, tuple[Hierarchy, list[Kernel]]] = {}
    for kernel in kernels:
        for name, hierarchy in kernel.lattice.hierarchies.items():
            key = Key(ALL if hierarchy.kind == "region" else kernel.region.code, name)
            spans.setdefault(key, (hierarchy, []))[1].append(kernel)
    return list(spans.values())
