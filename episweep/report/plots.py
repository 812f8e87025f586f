"""The report's charts as Matplotlib figures.

Each function draws on a new figure, or on the axes passed as `ax`, and returns the figure.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis import aggregation
from episweep.analysis import profiles as _profiles
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.caveats import simulated_label
from episweep.analysis.queries import accepted_sets, threshold_rows
from episweep.analysis.scenarios import prevalence
from episweep.analysis.sensitivity import sensitivity_rows
from episweep.analysis.slider import Fan
from episweep.errors import InputError, listing, suggest
from episweep.regions.files.fetching import DataLike
from episweep.report import charts, figures, outcome_charts, parameter_charts
from episweep.report.drawing import Plot
from episweep.report.later import later_data
from episweep.report.views import View
from episweep.storage.reader import Cube, Reader, StoreLike
from episweep.study.schema import require_data
from episweep.study.thresholds import Threshold, ThresholdLike, as_stored

__all__ = ["fit", "pair_map", "profiles", "projection", "ranges", "sensitivity", "trajectory"]

Epsilon = ThresholdLike | None


def _accepted(store: StoreLike, region: str | None, epsilon: Epsilon) -> Accepted:
    return accepted_sets(store, epsilon, [Reader(store).cube(region).code])[0]


def _fitted(plot: str, store: StoreLike, region: str | None, epsilon: Epsilon) -> Accepted:
    require_data(Reader(store).study, f"`plots.{plot}`")
    return _accepted(store, region, epsilon)


def _title(cube: Cube) -> str:
    return cube.region.label + simulated_label(cube.study)


def _new_figure(title: str, size: tuple[float, float]) -> Figure:
    figure = Figure(size, layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize=11)
    return figure


def _axes(ax: Axes | None, title: str, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is None:
        return _new_figure(title, size).add_subplot()
    if not isinstance(ax, Axes):
        raise InputError("This plot has one panel. Pass one Matplotlib Axes as `ax`.")
    ax.set_title(title, parse_math=False, fontsize=11, pad=34)  # the legend stands in between
    return ax


def _drawn(axes: Axes, plot: Plot) -> Figure:
    figures.draw(axes, plot)
    figure = axes.figure.figure  # of a subfigure too
    assert isinstance(figure, Figure)
    return figure


def _sample(accepted: Accepted, name: str, known: Sequence[str]) -> Fan:
    if name not in known:
        raise InputError(f"There is no '{name}' to draw. {suggest(name, known)}")
    rows = threshold_rows(accepted, [Threshold(accepted.epsilon)], "projected", ())
    return Fan.of(accepted, rows).traced(accepted.cube.kernel(), [name])


@shared_arguments
def fit(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A fitted observable against its data, with the accepted set's band.

    Args:
        {store}
        {region}
        {epsilon}
        name: A fitted observable. Default: the first.
        {ax}
    """
    accepted = _fitted("fit", store, region, epsilon)
    cube, study = accepted.cube, accepted.cube.study
    name = name or next(iter(study.fitted))
    sample, axes = _sample(accepted, name, list(study.fitted)), _axes(ax, _title(cube))
    return _drawn(axes, charts.fit(cube, sample, View.of(cube, name)))


@shared_arguments
def projection(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    name: str | None = None,
    data: "DataLike | None" = None,
    ax: Axes | None = None,
) -> Figure:
    """A fitted observable up to the horizon, on a log scale.

    Args:
        {store}
        {region}
        {epsilon}
        name: A fitted observable. Default: the first.
        data: A later edition of the data, as a file or DataFrame, to draw over the projection.
        {ax}
    """
    accepted = _fitted("projection", store, region, epsilon)
    cube, study = accepted.cube, accepted.cube.study
    name = name or next(iter(study.fitted))
    sample, axes = _sample(accepted, name, list(study.fitted)), _axes(ax, _title(cube))
    later = later_data(accepted.reader.study, [cube], data)[0].get(cube.code, {}).get(name)
    return _drawn(axes, charts.projection(cube, sample, View.of(cube, name), later))


@shared_arguments
def trajectory(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Any compartment or observable up to the horizon, with the accepted set's band.

    Args:
        {store}
        {region}
        {epsilon}
        name: A compartment, an observable or `Rt`; with strata, one such as `I[old]` or `sum(I)`.
            Default: the infected.
        {ax}
    """
    accepted = _accepted(store, region, epsilon)
    study = accepted.cube.study
    default = prevalence(study) or study.projected
    name = name or default
    if name != default:
        study.model.check_single(name, study.model.curves, "compartment or observable")
    sample = _sample(accepted, name, [name])
    axes = _axes(ax, _title(accepted.cube))
    if study.without_data:  # there is no best fit to draw
        return _drawn(
            axes, outcome_charts.band(study.start, sample.curves[name][:, sample.members[0]], name)
        )
    return _drawn(axes, charts.band(study.start, sample, sample.curves[name], name, study.horizon))


@shared_arguments
def profiles(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    ax: Axes | Iterable[Axes] | None = None,
) -> Figure:
    """The least error along each swept parameter, a panel for each.

    Args:
        {store}
        {region}
        {epsilon}
        ax: An Axes for each swept parameter, in the model's order; or one Axes, whose place the
            panels then share. Default: a new figure.
    """
    accepted = _fitted("profiles", store, region, epsilon)
    cube, names = accepted.cube, list(accepted.cube.lattice.binned.axes)
    _profiles.check_axes(cube, names[:1])
    panels = _panels(ax, names, _title(cube))
    found = _profiles.profiles(accepted, [(name,) for name in names])
    for axes, name in zip(panels, names, strict=False):
        plot = parameter_charts.profile(cube.lattice.binned, name, found[name,], [accepted.epsilon])
        figure = _drawn(axes, plot)
    return figure


def _panels(ax: Axes | Iterable[Axes] | None, names: Sequence[str], title: str) -> list[Axes]:
    rows, columns = -(-len(names) // 3), min(3, len(names))
    if ax is None:
        figure = _new_figure(title, (8, 0.4 + 2.2 * rows))
        return [figure.add_subplot(rows, 3, i + 1) for i in range(len(names))]
    if isinstance(ax, Axes) and len(names) > 1:
        ax.set_axis_off()
        ax.set_title(title, parse_math=False, fontsize=11)
        width, height = 1 / columns, 1 / rows
        corners = ((i % 3 * width, 1 - (i // 3 + 0.75) * height) for i in range(len(names)))
        return [ax.inset_axes((x, y, 0.65 * width, 0.7 * height)) for x, y in corners]
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) < len(names):
        raise InputError(f"`ax` holds {len(panels)} axes. Pass one for each of {listing(names)}.")
    return panels


@shared_arguments
def pair_map(
    store: StoreLike,
    pair: Sequence[str],
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    ax: Axes | None = None,
) -> Figure:
    """The least error over two parameters, with the accepted cells outlined.

    Args:
        {store}
        pair: Two swept parameters, for the horizontal and the vertical axis.
        {region}
        {epsilon}
        {ax}
    """
    accepted = _fitted("pair_map", store, region, epsilon)
    cube = accepted.cube
    _profiles.check_axes(cube, pair)
    if len(pair) != 2 or any(len(cube.lattice.binned.axes[name]) < 2 for name in pair):
        raise InputError("A pair map needs two parameters, each with two or more values. Name two.")
    axes = _axes(ax, _title(cube), (6.4, 4.6))
    (found,) = _profiles.profiles(accepted, [tuple(pair)]).values()
    likelihood, limit = (
        cube.study.loss.is_likelihood,
        as_stored(accepted.epsilon, cube.study.precision),
    )
    return _drawn(
        axes,
        parameter_charts.pair_map(cube.lattice.binned, pair, found, likelihood, [float(limit)]),
    )


@shared_arguments
def ranges(store: StoreLike, *, epsilon: Epsilon = None, ax: Axes | None = None) -> Figure:
    """Each region's range of projections, and their sum.

    Args:
        {store}
        {epsilon}
        {ax}
    """
    study = Reader(store).study
    first = None if study.without_data else study.thresholds[0]
    table = aggregation.aggregate(store, first if epsilon is None else epsilon)
    axes = _axes(ax, study.name + simulated_label(study), (6.4, 1.2 + 0.22 * len(table)))
    rows = [
        {"fallback": False} | {str(k): x for k, x in row.items()}
        for row in table.to_dict("records")
    ]
    quantity = f"{study.projected} on {study.date(study.horizon)} (people)"
    return _drawn(axes, charts.ranges([rows], 0, list(table.region), quantity))


@shared_arguments
def sensitivity(
    store: StoreLike,
    region: str | None = None,
    *,
    outcome: str = "projected",
    where: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """An outcome's first-order and total Sobol indices, for the twelve parameters that matter most.

    Args:
        {store}
        {region}
        outcome: As in `episweep.sensitivity`, which computes the indices if the store lacks them.
        where: Holds axes at some of their values, such as `"doses == 0.005"`.
        {ax}
    """
    cube = Reader(store).cube(region)
    rows, _ = sensitivity_rows(store, outcome, [cube.code], where, None)
    plot = outcome_charts.sensitivity(rows, where)
    if plot is None:
        raise InputError(
            f"{outcome} has no Sobol indices in {cube.code}: too many points are invalid, or it "
            "does not vary. `episweep sensitivity` says which."
        )
    return _drawn(_axes(ax, _title(cube) + (f", where {where}" if where else "")), plot)
