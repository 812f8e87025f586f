"""The points that scenarios start from: the best fit, an accepted set, optima, or draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from episweep.analysis import checks, noise
from episweep.analysis.accepted import Accepted
from episweep.analysis.draws import required_draws
from episweep.analysis.fits import points_in
from episweep.analysis.kept import about_old_optima, kept_optima
from episweep.analysis.queries import accepted_sets, all_points
from episweep.analysis.tables import Row
from episweep.errors import InputError
from episweep.messages import log
from episweep.storage.reader import Reader
from episweep.study.arrays import Floats
from episweep.study.regions import Regions
from episweep.study.schema import Study, refuse_chance, require_data
from episweep.study.thresholds import ThresholdLike

Points = tuple[dict[str, Floats], int]  # the best first; and how many they were sampled from


@dataclass(frozen=True)
class Basis:
    epsilon: ThresholdLike | None = None
    where: str | None = None
    refined: bool = False
    posterior: bool = False
    sample: int | None = 20_000

    def sets(self, reader: Reader, regions: Regions) -> list[Accepted]:
        if self.sample is not None and self.sample < 1:
            raise InputError(f"sample is {self.sample}. Use 1 or more points.")
        if self.refined:
            require_data(reader.study, "`refined`")
            refuse_chance(reader.study, "`refined`")
            if self.epsilon is not None or self.where:
                raise InputError(
                    "Refined optima are no accepted set. Leave out `epsilon` and `where`."
                )
        if self.posterior:
            return all_points(reader, regions)
        epsilon = "1x" if self._is_best(reader.study) else self.epsilon
        sets = accepted_sets(reader, epsilon, regions, self.where)
        if reader.study.without_data:
            checks.tell(sets)
        return sets

    def _is_best(self, study: Study) -> bool:
        """The best of many epidemics is only one, so those start from their accepted set."""
        return self.epsilon is None and not study.without_data and not study.epidemics

    def points(self, sets: Sequence[Accepted]) -> list[Points]:
        reader, cubes = sets[0].reader, [each.cube for each in sets]
        if self.posterior:
            draws = required_draws(reader, cubes, self.epsilon, self.where, self.refined)
            return [(own.sample(self.sample), own.count) for own in draws]
        if self.refined:
            optima = kept_optima(reader, cubes)
            for line in about_old_optima(reader, cubes):
                log.warning("%s", line)
            return [_refined(reader.study, x.code, optima.get(x.code, [])) for x in cubes]
        size = 0 if self._is_best(reader.study) else self.sample
        if not reader.study.particles:
            return [_accepted(each, size) for each in sets]
        size = noise.MOST_EPIDEMICS if size is None else min(size, noise.MOST_EPIDEMICS)
        found = (_accepted(each, size) for each in sets)
        return [(noise.enough_epidemics(points, self.sample), total) for points, total in found]


def _accepted(accepted: Accepted, sample: int | None) -> Points:
    best = accepted.below(np.inf).top(1)[:, 0].astype(np.int64)
    if not len(best):
        raise InputError(f"{accepted.cube.code} has no valid point. Leave it out with --regions.")
    indices, _, total = accepted.sample(sample) if sample != 0 else (best, [], 1)
    rest = indices[indices != best[0]][: None if sample is None else max(sample - 1, 0)]
    return accepted.cube.lattice.points(np.concatenate([best, rest])), total


def _refined(study: Study, code: str, optima: Sequence[Row]) -> Points:
    rows = [row for row in optima if row["error"] != "inf"]
    if not rows:
        raise InputError(f"{code} has no refined fit. Run `episweep refine` first.")
    return points_in(rows, study), len(rows)
