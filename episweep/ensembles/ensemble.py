"""An ensemble: equally weighted points of one region that can be run again."""

import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from typing import Any, Literal

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.cube.paths import is_sound, paths
from episweep.cube.quantities import values_at
from episweep.ensembles.predictive import report_ends, reported
from episweep.ensembles.trajectories import Trajectories
from episweep.kernels.changed import Scenario
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.study.model.evaluation import Overlaid, evaluate
from episweep.study.model.expressions import names_in
from episweep.study.schema import Study

CREDIBLE = (0.025, 0.5, 0.975)

PointSource = Literal["best", "accepted", "refined", "posterior", "prior"]
Columns = dict[str, Floats]  # an array for each parameter, with an entry for each point

# Two columns beside the names of the model, none of which starts so.
LOG_DENSITY = "_lp"
NUMBER = "_number"  # it tells the points apart: a draw's place, or a lattice index


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Beside its parameters, each point has its `NUMBER`, and a `LOG_DENSITY` to rank it by."""

    kernel: Kernel
    source: PointSource
    points: Columns
    best: Columns  # the best fit or the most typical draw, which need not be a member
    total: int  # how many points the members were chosen from
    effective: float = math.inf  # independent draws that a posterior's are worth

    @classmethod
    def ranked(
        cls, kernel: Kernel, source: PointSource, points: Mapping[str, Floats]
    ) -> "Ensemble":
        """Return the ensemble of all these points. Without a `LOG_DENSITY`, the first is best."""
        count = len(next(iter(points.values())))
        columns = {NUMBER: np.arange(count, dtype=float), LOG_DENSITY: np.zeros(count), **points}
        best = np.argsort(-columns[LOG_DENSITY], kind="stable")[:1]
        return cls(kernel, source, columns, _chosen(columns, best), count)

    def __len__(self) -> int:
        return len(self.points[NUMBER])

    @property
    def study(self) -> Study:
        return self.kernel.study

    @property
    def code(self) -> str:
        return self.kernel.region.code

    @property
    def is_random(self) -> bool:
        """Whether its members are draws, whose quantiles mean something and none of which leads."""
        return self.source in ("posterior", "prior") or bool(self.study.stochastic)

    def take(self, which: Any) -> "Ensemble":
        """Return some of the members, by a slice, a mask or their places."""
        return replace(self, points=_chosen(self.points, which))

    def first(self, size: int | None) -> "Ensemble":
        return self.take(slice(size))

    def best_alone(self) -> "Ensemble":
        return replace(self, points=self.best)

    def led_by_best(self) -> "Ensemble":
        """Return the best point, and then the other members."""
        others = self.take(~np.isin(self.points[NUMBER], self.best[NUMBER])).first(len(self) - 1)
        points = {name: np.append(best, others.points[name]) for name, best in self.best.items()}
        return replace(self, points=points)

    def where(self, condition: str | None) -> "Ensemble":
        if not condition:
            return self
        members = self.take(self.values(condition) != 0)
        best = self.ranked(self.kernel, self.source, members.points).best
        return replace(members, best=best)

    def values(self, quantity: str) -> Floats:
        """Return anything that `query` can summarise, for each member."""
        return values_at(self.kernel, self._keyed_points, quantity)[0] if len(self) else np.empty(0)

    def trace(
        self,
        names: Iterable[str],
        days: int | None = None,
        scenario: Scenario | None = None,
        noise: bool = False,
        ends: Days | None = None,
    ) -> Trajectories:
        """Return these expressions up to the day `days`, or else the horizon.

        With `noise`, each observable with a likelihood is as it would be reported. A study without
        data has no periods of its own for new counts, and takes those that end on `ends`.
        """
        if not noise:
            return self._traced(names, days, scenario, lambda path, used: {})
        seed = [self.study.sampling[1], zlib.crc32(self.code.encode())]
        rng = cache(lambda name: np.random.default_rng([*seed, zlib.crc32(name.encode())]))
        return self._traced(names, days, scenario, partial(self._reports, rng=rng, ends=ends))

    def expected_reports(self, names: Iterable[str], days: int | None = None) -> Trajectories:
        """Return what the noisy trajectories scatter around, which may differ by weekday."""
        return self._traced(
            names, days, None, partial(self._reports, rng=lambda _: None, ends=None)
        )

    @cached_property
    def _keyed_points(self) -> Columns:
        """A particle filter is costly, so it runs once for all that is asked."""
        return self.kernel.with_chance(self.points) if len(self) else self.points

    def _traced(
        self,
        names: Iterable[str],
        days: int | None,
        scenario: Scenario | None,
        replaced: Callable[[Namespace, set[str]], Columns],
    ) -> Trajectories:
        """Run the members batch by batch.

        `replaced` gives other values for some of the names that are used.
        """
        shapes = self.study.model.shapes
        days = self.study.horizon if days is None else days
        trees = {name: shapes.tree(name) for name in names}
        used = set().union(*map(names_in, trees.values()))
        curves = {}
        for name in trees:
            strata = shapes.sizes(shapes.dims_of(name))
            curves[name] = np.empty((days + 1, len(self), *strata))
        done = 0
        for path in paths(self.kernel, self._keyed_points, days, scenario):
            known = Overlaid(replaced(path, used), path)
            batch = slice(done, done + path[self.study.model.state[0]].shape[1])
            for name, tree in trees.items():
                curves[name][:, batch] = evaluate(tree, known)
                if scenario:  # a valid point may fail under a change
                    curves[name][:, batch][:, ~is_sound(self.study, path)] = np.nan
            done = batch.stop
        return Trajectories(self.study, curves, np.arange(days + 1))

    def _reports(
        self,
        path: Namespace,
        used: set[str],
        rng: Callable[[str], np.random.Generator | None],
        ends: Days | None,
    ) -> Columns:
        shapes = self.study.model.shapes
        last = len(path["t"]) - 1
        reports = {}
        for name in used & self.study.loss.likelihoods.keys():
            cells = []
            for cell in shapes.cells(name):
                periods = report_ends(self.kernel, cell, last) if ends is None else ends
                cells.append(reported(self.kernel, path, cell, periods, rng(cell)))
            reports[name] = np.stack(cells, axis=-1).reshape(*cells[0].shape, *shapes.shape(name))
        return reports


def _chosen(columns: Columns, which: Any) -> Columns:
    return {name: values[which] for name, values in columns.items()}


def paired(ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """Return several regions' ensembles such that they can be added member by member."""
    if ensembles[0].source in ("best", "refined"):
        return [ensemble.best_alone() for ensemble in ensembles]
    if ensembles[0].study.joining:  # a draw is one of all the regions
        common = reduce(np.intersect1d, (ensemble.points[NUMBER] for ensemble in ensembles))
        return [x.take(np.isin(x.points[NUMBER], common)) for x in ensembles]
    return [ensemble.first(min(map(len, ensembles))) for ensemble in ensembles]
