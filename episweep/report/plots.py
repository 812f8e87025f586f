"""The report's charts as Matplotlib figures.

Each function takes a store (a path, or what `episweep.open` returns). `region` may be left out if
the store has one, and `epsilon` defaults to the study's first threshold.
"""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis import aggregation
from episweep.analysis import profiles as _profiles
from episweep.analysis.accepted import Accepted
from episweep.analysis.queries import accepted_sets
from episweep.analysis.scenarios import prevalence
from episweep.analysis.trajectories import band_columns
from episweep.errors import InputError, suggest
from episweep.regions.fetching import DataLike
from episweep.report import charts, style
from episweep.report.later import later_data
from episweep.storage.store import Reader, StoreLike
from episweep.study.thresholds import ThresholdLike

__all__ = ["fit", "pair_map", "profiles", "projection", "ranges", "trajectory"]

Epsilon = ThresholdLike | None


def _accepted(store: StoreLike, region: str | None, epsilon: Epsilon) -> Accepted:
    return accepted_sets(store, epsilon, [Reader(store).cube(region).code])[0]


def _figure(
    title: str, simulated: bool, size: tuple[float, float], grid: tuple[int, int] = (1, 1)
) -> tuple[Figure, list[Axes]]:
    figure = Figure(size, layout="constrained")
    figure.suptitle(title + " (simulated data)" * simulated, parse_math=False, fontsize=11)
    return figure, [style.tidy(axes) for axes in figure.subplots(*grid, squeeze=False).flat]


def _curve(
    accepted: Accepted, name: str, known: Sequence[str]
) -> tuple[Figure, Axes, dict[str, object]]:
    cube = accepted.cube
    if name not in known:
        raise InputError(f"There is no '{name}' to draw. {suggest(name, known)}")
    figure, (axes,) = _figure(cube.region.label, cube.study.simulated, (6.4, 4.2))
    return (
        figure,
        axes,
        band_columns(accepted, [name], charts.LEVELS, charts.BAND_SAMPLE, cube.study.horizon)[0],
    )


def fit(
    store: StoreLike, region: str | None = None, *, epsilon: Epsilon = None, name: str | None = None
) -> Figure:
    """A fitted observable against its data, with the accepted set's band."""
    cube = (accepted := _accepted(store, region, epsilon)).cube
    study, name = cube.study, name or next(iter(cube.study.fitted))
    figure, axes, columns = _curve(accepted, name, list(study.fitted))
    charts.fit(axes, study.start, columns, name, cube.observed()[name], study.window(cube.region))
    return figure


def projection(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    name: str | None = None,
    data: "DataLike | None" = None,
) -> Figure:
    """As `fit`, on to the horizon, with later observations from `data`."""
    cube = (accepted := _accepted(store, region, epsilon)).cube
    study, name = cube.study, name or next(iter(cube.study.fitted))
    figure, axes, columns = _curve(accepted, name, list(study.fitted))
    later = later_data(accepted.reader.study, [cube], data)[0].get(cube.code, {}).get(name)
    charts.projection(
        axes, study.start, columns, name, cube.observed()[name], study.window(cube.region), later
    )
    return figure


def trajectory(
    store: StoreLike, region: str | None = None, *, epsilon: Epsilon = None, name: str | None = None
) -> Figure:
    """Any compartment or observable to the horizon; the infected by default."""
    study = (accepted := _accepted(store, region, epsilon)).cube.study
    default = prevalence(study) or study.projected
    figure, axes, columns = _curve(
        accepted, name or default, [*study.model.state, *study.model.observe, default]
    )
    charts.band(axes, study.start, columns, name or default, study.horizon)
    style.legend(axes)
    return figure


def profiles(store: StoreLike, region: str | None = None, *, epsilon: Epsilon = None) -> Figure:
    """The least error along each swept parameter."""
    cube = (accepted := _accepted(store, region, epsilon)).cube
    _profiles.check_axes(cube, list(cube.lattice.axes)[:1])
    found = _profiles.profiles(accepted, [(name,) for name in cube.lattice.axes])
    rows = -(-len(found) // 3)
    figure, panels = _figure(
        cube.region.label, cube.study.simulated, (8, 0.4 + 2.2 * rows), (rows, 3)
    )
    for axes, ((name,), profile) in zip(panels, found.items(), strict=False):
        charts.profile(axes, cube.lattice, name, profile, accepted.epsilon)
    for axes in panels[len(found) :]:
        axes.remove()
    return figure


def pair_map(
    store: StoreLike, pair: Sequence[str], region: str | None = None, *, epsilon: Epsilon = None
) -> Figure:
    """The least error over two parameters, with the accepted cells outlined."""
    cube = (accepted := _accepted(store, region, epsilon)).cube
    _profiles.check_axes(cube, pair)
    if len(pair) != 2 or any(len(cube.lattice.axes[name]) < 2 for name in pair):
        raise InputError("A pair map needs two parameters, each with two or more values. Name two.")
    figure, (axes,) = _figure(cube.region.label, cube.study.simulated, (6.4, 4.6))
    charts.pair_map(
        axes, cube.lattice, pair, _profiles.profiles(accepted, [tuple(pair)])[tuple(pair)]
    )
    return figure


def ranges(store: StoreLike, *, epsilon: Epsilon = None) -> Figure:
    """Each region's range of projections, and their sum."""
    study = Reader(store).study
    table = aggregation.aggregate(store, study.thresholds[0] if epsilon is None else epsilon)
    figure, (axes,) = _figure(study.name, study.simulated, (6.4, 1.2 + 0.22 * len(table)))
    rows = [{str(k): x for k, x in row.items()} for row in table.to_dict("records")]
    charts.ranges(
        axes, rows, list(table.region), f"{study.projected} on {study.date(study.horizon)} (people)"
    )
    return figure
