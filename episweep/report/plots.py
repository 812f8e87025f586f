"""The report's charts as Matplotlib figures.

Each function draws on a new figure, or on the axes passed as `ax`, and returns the figure.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis import aggregation
from episweep.analysis import profiles as _profiles
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.caveats import simulated_label, warned_reader
from episweep.analysis.draws import CREDIBLE, Draws, required_draws
from episweep.analysis.kept import kept_scenarios
from episweep.analysis.paths import prevalence
from episweep.analysis.queries import accepted_sets, threshold_rows
from episweep.analysis.scenario_basis import Basis
from episweep.analysis.scenario_files import Changes, ScenariosLike
from episweep.analysis.scenarios import answer
from episweep.analysis.sensitivity import sensitivity_rows
from episweep.analysis.slider import Fan
from episweep.errors import InputError, listing, suggest
from episweep.inference.unknowns import priors_of
from episweep.regions.files.fetching import DataLike
from episweep.report import (
    charts,
    figures,
    outcome_charts,
    parameter_charts,
    posterior_charts,
    scenario_charts,
)
from episweep.report.drawing import GREEN, Plot
from episweep.report.later import later_data
from episweep.report.views import View
from episweep.storage.reader import Cube, Reader, StoreLike
from episweep.study.schema import require_data
from episweep.study.thresholds import Threshold, ThresholdLike, as_stored

__all__ = [
    "fit",
    "pair_map",
    "profiles",
    "projection",
    "ranges",
    "scenarios",
    "sensitivity",
    "trajectory",
]

Epsilon = ThresholdLike | None


def _accepted(store: StoreLike, region: str | None, epsilon: Epsilon) -> Accepted:
    return accepted_sets(store, epsilon, [Reader(store).cube(region).code])[0]


def _fitted(plot: str, store: StoreLike, region: str | None, epsilon: Epsilon) -> Accepted:
    require_data(Reader(store).study, f"`plots.{plot}`")
    return _accepted(store, region, epsilon)


def _draws(store: StoreLike, region: str | None, epsilon: Epsilon) -> Draws:
    reader = warned_reader(store)
    return required_draws(reader, [reader.cube(region)], epsilon)[0]


def _view(cube: Cube, name: str | None) -> View:
    name = name or next(iter(cube.study.fitted))
    if name not in cube.study.fitted:
        raise InputError(f"There is no '{name}' to draw. {suggest(name, cube.study.fitted)}")
    return View.of(cube, name)


def _title(cube: Cube) -> str:
    return cube.region.label + simulated_label(cube.study)


def _axes(ax: Axes | None, title: str, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is None:
        return figures.new_figure(title, size).add_subplot()
    if not isinstance(ax, Axes):
        raise InputError("This plot has one panel. Pass one Matplotlib Axes as `ax`.")
    ax.set_title(title, parse_math=False, fontsize=11, pad=34)  # the legend stands in between
    return ax


def _drawn(axes: Axes, plot: Plot) -> Figure:
    figures.draw(axes, plot)
    figure = axes.figure.figure  # of a subfigure too
    assert isinstance(figure, Figure)
    return figure


def _sample(accepted: Accepted, name: str) -> Fan:
    rows = threshold_rows(accepted, [Threshold(accepted.epsilon)], "projected", ())
    return Fan.of(accepted, rows).traced(accepted.cube.kernel(), [name])


@shared_arguments
def fit(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    name: str | None = None,
    posterior: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """A fitted observable against its data, with the accepted set's band.

    Args:
        {store}
        {region}
        {epsilon}
        name: A fitted observable. Default: the first.
        {posterior}
        {ax}
    """
    if posterior:
        draws = _draws(store, region, epsilon)
        plot = posterior_charts.predictive(draws, _view(draws.cube, name))
        return _drawn(_axes(ax, _title(draws.cube)), plot)
    accepted = _fitted("fit", store, region, epsilon)
    cube, view = accepted.cube, _view(accepted.cube, name)
    return _drawn(_axes(ax, _title(cube)), charts.fit(cube, _sample(accepted, view.name), view))


@shared_arguments
def projection(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    name: str | None = None,
    data: "DataLike | None" = None,
    posterior: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """A fitted observable up to the horizon; for an accepted set, on a log scale.

    Args:
        {store}
        {region}
        {epsilon}
        name: A fitted observable. Default: the first.
        data: A later edition of the data, as a file or DataFrame, to draw over the projection.
        {posterior}
        {ax}
    """
    source = (
        _draws(store, region, epsilon)
        if posterior
        else _fitted("projection", store, region, epsilon)
    )
    cube, view = source.cube, _view(source.cube, name)
    later = later_data(Reader(store).study, [cube], data)[0].get(cube.code, {}).get(view.name)
    if isinstance(source, Draws):
        plot = posterior_charts.projection(source, view, later)
    else:
        plot = charts.projection(cube, _sample(source, view.name), view, later)
    return _drawn(_axes(ax, _title(cube)), plot)


@shared_arguments
def trajectory(
    store: StoreLike,
    region: str | None = None,
    *,
    epsilon: Epsilon = None,
    name: str | None = None,
    posterior: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Any compartment or observable up to the horizon, with the accepted set's band.

    Args:
        {store}
        {region}
        {epsilon}
        name: A compartment, an observable or `Rt`; with strata, one such as `I[old]` or `sum(I)`.
            Default: the infected.
        {posterior}
        {ax}
    """
    source = (_draws if posterior else _accepted)(store, region, epsilon)
    study = source.cube.study
    default = prevalence(study) or study.projected
    name = name or default
    if name != default:
        study.model.check_single(name, study.model.curves, "compartment or observable")
    axes = _axes(ax, _title(source.cube))
    if isinstance(source, Draws):
        return _drawn(axes, posterior_charts.trajectory(source, name))
    sample = _sample(source, name)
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
    posterior: bool = False,
    ax: Axes | Iterable[Axes] | None = None,
) -> Figure:
    """The least error along each swept parameter, a panel for each.

    Args:
        {store}
        {region}
        {epsilon}
        posterior: Draw each prior against its posterior instead.
        ax: An Axes for each swept parameter, in the model's order; or one Axes, whose place the
            panels then share. Default: a new figure.
    """
    if posterior:
        draws = _draws(store, region, epsilon)
        priors = priors_of(draws.cube.kernel())
        for axes, each in zip(
            _panels(ax, list(priors), _title(draws.cube)), priors.items(), strict=False
        ):
            figure = _drawn(axes, posterior_charts.prior_and_posterior(*each, draws))
        return figure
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
        figure = figures.new_figure(title, (8, 0.4 + 2.2 * rows))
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
    posterior: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """The least error over two parameters, with the accepted cells outlined.

    Args:
        {store}
        pair: Two swept parameters, for the horizontal and the vertical axis.
        {region}
        {epsilon}
        {posterior}
        {ax}
    """
    if posterior:
        draws = _draws(store, region, epsilon)
        swept = draws.cube.lattice.swept
        if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(swept):
            raise InputError(f"A pair map needs two estimated parameters. {suggest('', swept)}")
        return _drawn(
            _axes(ax, _title(draws.cube)), posterior_charts.scatter(draws.points(2000), *pair)
        )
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
def ranges(
    store: StoreLike, *, epsilon: Epsilon = None, posterior: bool = False, ax: Axes | None = None
) -> Figure:
    """Each region's range of projections, and their sum.

    Args:
        {store}
        {epsilon}
        {posterior}
        {ax}
    """
    study = Reader(store).study
    first = None if study.without_data else study.thresholds[0]
    if posterior:
        table = aggregation.aggregate(store, epsilon, posterior=True)
        table[["min", "mean", "max"]] = table[[f"q{level}" for level in CREDIBLE]]
    else:
        table = aggregation.aggregate(store, first if epsilon is None else epsilon)
    axes = _axes(ax, study.name + simulated_label(study), (6.4, 1.2 + 0.22 * len(table)))
    rows = [
        {"fallback": False} | {str(k): x for k, x in row.items()}
        for row in table.to_dict("records")
    ]
    quantity = f"{study.projected} on {study.date(study.horizon)} (people)"
    labels = {region.code: region.name or region.code for region in study.regions}
    plot = charts.ranges([rows], 0, [labels.get(x, x) for x in table.region], quantity)
    if posterior:
        plot.marks = [replace(mark, colour=GREEN) for mark in plot.marks]
        plot.x = replace(plot.x, label=f"{quantity}: median and 95 % credible interval")
    return _drawn(axes, plot)


@shared_arguments
def scenarios(
    store: StoreLike,
    region: str | None = None,
    *,
    file: ScenariosLike | None = None,
    against: str | None = None,
    outcome: str | None = None,
    posterior: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """The outcome over time under each scenario, for the first six.

    Args:
        {store}
        {region}
        file: Named scenarios to run, as in `episweep.scenarios`. Default: those that it ran last.
        against: With `file`, the scenario that is drawn in grey.
        outcome: With `file`, what to draw. Default: the projected observable.
        posterior: Run them from the kept posterior, and not from the best fit.
        {ax}
    """
    reader = warned_reader(store)
    cube, found = reader.cube(region), kept_scenarios(reader)
    if file is not None:
        asked = Basis(posterior=posterior), Changes(file, {}, {})
        found = answer(reader, [cube.code], *asked, against=against, outcome=outcome).by_region
    elif against or outcome:
        raise InputError(
            "`against` and `outcome` go with `file`. Or give them to `scenarios` first."
        )
    kept = found.get(cube.code)
    if not kept or not kept.chart or posterior > kept.chart["posterior"]:
        raise InputError(
            f"The store has no scenarios of {cube.code}{' from its posterior' * posterior} to "
            "draw. Run `scenarios` first, or pass `file`."
        )
    return _drawn(_axes(ax, _title(cube)), scenario_charts.chart(cube.study, kept))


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
