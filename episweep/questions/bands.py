"""`episweep bands` and `trajectories`: the points' courses over time, summed up or one by one."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from episweep.checks.needs import require
from episweep.checks.opening import points_for
from episweep.core.arrays import Days, Floats
from episweep.core.calendar import Calendar
from episweep.core.errors import InputError, brief, suggest
from episweep.core.options import documented
from episweep.core.tables import Row, frame
from episweep.core.ticks import Tick
from episweep.cube import statistics
from episweep.cube.paths import MOST_VALUES, checked_days
from episweep.ensembles.ensemble import NUMBER, Ensemble
from episweep.ensembles.predictive import report_ends
from episweep.ensembles.sources import Choice, ensembles
from episweep.ensembles.trajectories import Trajectories, by_region, quantiles_by_row
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.moves import is_running_total
from episweep.questions.queries import explain_ranges, without_fit
from episweep.storage.outputs import check_output, replacing, write_tables
from episweep.storage.reader import Reader, StoreLike
from episweep.study.loading import PathLike
from episweep.study.model.expressions import names_in
from episweep.study.regions import Regions
from episweep.study.schema import Study
from episweep.study.thresholds import Epsilons

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_PERIODS = {"day": 1, "week": 7, "month": 0}  # their lengths, as a `Calendar` has them


@documented
def bands(
    store: StoreLike,
    epsilon: Epsilons = None,
    *,
    name: str | None = None,
    regions: Regions = None,
    where: str | None = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    sample: int | None = None,
    days: int | None = None,
    per: str | None = None,
    predictive: bool = False,
    output: PathLike | None = None,
    posterior: bool = False,
    best: bool = False,
    refined: bool = False,
) -> "pd.DataFrame":
    """The spread of the saved posterior's trajectories, or else of the accepted set's.

    Args:
        name: A compartment, an observable, a walk or `Rt`; with strata, one such as `I[old]` or
            `sum(I)`. Default: the projected observable.
        predictive: Add the noise of reports, for the bands in which those should lie. A series
            with `values: new` then has a row for each period's new count.
        output: Also write every trajectory to this .csv, .parquet or .nc file. A name with strata
            is then allowed: the file has each stratum, and the bands are of their sum.

    Returns:
        A row for each region and day or period, with the columns region, day, date, best (the value
        of the best fit or the most typical draw), min, one such as `q0.5` for each level, max,
        mean, sample (points used) and accepted. Without data, there is no best.
    """
    sets = points_for("bands", store, regions, where)
    reader = sets[0].reader
    study = reader.study
    levels = statistics.check_levels(quantiles)
    name = name or study.projected
    summed = f"sum({name})" if output and study.model.shapes.dims(name) else name
    study.model.check_single(summed, study.model.curves, "compartment or observable")
    if output:
        check_output(output, reader.manifest.input_files, (".csv", ".parquet", ".nc"))
    chosen = ensembles(sets, Choice(epsilon, posterior, best, refined), sample)
    tracing = _Tracing(reader, [name], checked_days(study, days), per, predictive)
    rows: list[Row] = []
    datasets = {}
    for ensemble in chosen:
        traced = tracing.of(ensemble)
        of_best = tracing.of(ensemble.best_alone(), expected=True)
        rows += _band_rows(ensemble, traced, of_best, levels)
        if output:
            datasets[ensemble.code] = _as_dataset(ensemble, traced)
    if output:
        _write(by_region(datasets), output)
    if any(ensemble.source in ("accepted", "prior") for ensemble in chosen):
        explain_ranges(study)
    return frame(without_fit(rows, study, "best"), study.simulated)


@documented
def trajectories(
    store: StoreLike,
    names: str | Sequence[str] | None = None,
    *,
    per: str | None = None,
    noise: bool = False,
    regions: Regions = None,
    where: str | None = None,
    sample: int | None = None,
    days: int | None = None,
    epsilon: Epsilons = None,
    posterior: bool = False,
    best: bool = False,
    refined: bool = False,
) -> "xr.Dataset":
    """Every trajectory of the saved posterior, or else of a sample of the accepted set.

    Args:
        names: Compartments, observables, walks or `Rt`. Default: the projected observable.
        noise: Give each observable that has a likelihood as it would be reported. A series with
            `values: new` then has each period's new count. Without data, this is the prior
            predictive.

    Returns:
        A variable for each name, over `region`, `draw`, `date` and any strata. A period is dated by
        its last day. NaN fills in for a region with fewer draws, or other dates.
    """
    sets = points_for("trajectories", store, regions, where)
    study = sets[0].reader.study
    names = [names] if isinstance(names, str) else list(names or [study.main])
    for name in names:
        if name not in study.model.curves:
            study.model.check_single(name, study.model.curves, "compartment or observable")
    chosen = ensembles(sets, Choice(epsilon, posterior, best, refined), sample)
    tracing = _Tracing(sets[0].reader, names, checked_days(study, days), per, noise)
    return by_region({x.code: _as_dataset(x, tracing.of(x)) for x in chosen})


class _Tracing:
    """What is asked of every region's ensemble."""

    def __init__(
        self, reader: Reader, names: Sequence[str], days: int, per: str | None, noise: bool
    ) -> None:
        study = reader.study
        if per is not None and per not in _PERIODS:
            raise InputError(f"per is {brief(per)}. {suggest(per, _PERIODS)}")
        if per == "month" and isinstance(study.start, Tick):
            raise InputError("This study has no dates, and so no months. Ask per day or week.")
        study.check_population_for(" ".join(names))
        self._names = names
        self._days = days
        self._per = per
        self._noisy = _noisy_series(study, names) if noise else []
        self._totals = [name for name in names if _is_total(reader, name)]

    def of(self, ensemble: Ensemble, expected: bool = False) -> Trajectories:
        """Trace an ensemble. With `expected`, reports come without their noise."""
        self._check_size(ensemble)
        ends = self._ends(ensemble.kernel)
        if expected and self._noisy:
            traced = ensemble.expected_reports(self._names, self._days)
        else:
            periods = ends if ensemble.study.without_data else None
            traced = ensemble.trace(self._names, self._days, noise=bool(self._noisy), ends=periods)
        return traced if ends is None else traced.over(ends, self._totals)

    def _check_size(self, ensemble: Ensemble) -> None:
        shapes = ensemble.study.model.shapes
        cells = sum(math.prod(shapes.sizes(shapes.dims_of(name))) for name in self._names)
        most = MOST_VALUES // (cells * (self._days + 1))
        if len(ensemble) > most:
            raise InputError(
                f"{len(ensemble):,} trajectories are too many to hold. Choose a sample from 1 to "
                f"{most:,}."
            )

    def _ends(self, kernel: Kernel) -> Days | None:
        """Return the days on which the periods end; None for the plain curves."""
        study = kernel.study
        counted = [cell for cell in self._noisy if study.loss.of_new_counts(cell)]
        reports = [report_ends(kernel, cell, self._days) for cell in counted]
        if self._per is None:
            return reduce(np.intersect1d, reports) if reports else None
        # Weeks end as the data's do.
        last_reports = [target.days[-1] for target in kernel.targets.values() if len(target.days)]
        calendar = Calendar(
            study.start, _PERIODS[self._per], last_reports[0] if last_reports else 0
        )
        for cell, ends in zip(counted, reports, strict=True):
            if len(ends) > 1 and np.median(np.diff(ends)) > (calendar.length or 31):
                raise InputError(
                    f"{cell} is not reported every {self._per}, so it has no noise for one. Ask "
                    "for a longer period, or leave out the noise."
                )
        return calendar.ends(0, min([self._days, *(ends.max(initial=0) for ends in reports)]))


def _noisy_series(study: Study, names: Sequence[str]) -> list[str]:
    """Return the series with a likelihood that these expressions use."""
    require("--predictive", study)
    shapes = study.model.shapes
    used = set().union(*(names_in(shapes.tree(name)) for name in names))
    series = shapes.flat(name for name in study.loss.likelihoods if name in used)
    if not series:
        raise InputError(
            f"Only a fitted series has noise, and '{names[0]}' is none. "
            + suggest(names[0], study.loss.likelihoods)
        )
    return list(series)


def _is_total(reader: Reader, name: str) -> bool:
    """Tell whether a name is a running total.

    Of a fitted series the study or the data says it, and of anything else the model.
    """
    study = reader.study
    used = names_in(study.model.shapes.tree(name))
    if all(map(study.loss.of_new_counts, used)) and used <= study.observables.keys():
        return True
    if not used.isdisjoint([*reader.levels, *study.model.derived]):
        return False
    return is_running_total(study.model, name)


def _band_rows(
    ensemble: Ensemble, traced: Trajectories, of_best: Trajectories, levels: Sequence[float]
) -> list[Row]:
    def over_all_strata(of: Trajectories) -> Floats:
        (curve,) = of.curves.values()
        return np.asarray(curve.sum(axis=tuple(range(2, curve.ndim))))

    curve = over_all_strata(traced)
    labels = ["min", *(f"q{level:g}" for level in levels), "max"]
    (best,) = quantiles_by_row(over_all_strata(of_best), [0.5])
    quantiles = quantiles_by_row(curve, [0, *levels, 1])
    mean = curve.sum(axis=1) / (len(ensemble) or np.nan)
    columns = {"best": best, **dict(zip(labels, quantiles, strict=True)), "mean": mean}
    rows = []
    for i, day in enumerate(traced.days.tolist()):
        row = {"region": ensemble.code, "day": day, "date": ensemble.study.date(day)}
        row |= {name: values[i] for name, values in columns.items()}
        rows.append(row | {"sample": len(ensemble), "accepted": ensemble.total})
    return rows


def _as_dataset(ensemble: Ensemble, traced: Trajectories) -> "xr.Dataset":
    """A posterior's draws keep their numbers, which pair the regions that were fitted together."""
    dataset = traced.to_dataset()
    if ensemble.source == "posterior":
        return dataset.assign_coords(draw=ensemble.points[NUMBER].astype(np.int64))
    return dataset


def _write(dataset: "xr.Dataset", output: PathLike) -> None:
    if str(output).endswith(".nc"):
        with replacing(output) as draft:
            dataset.to_netcdf(draft, engine="h5netcdf")
        return
    tables = (dataset.sel(region=[code]).to_dataframe() for code in dataset["region"].values)
    write_tables((table.dropna().reset_index() for table in tables), output)
