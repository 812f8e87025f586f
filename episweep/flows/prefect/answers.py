"""A store's answers as a run's artifacts."""

from collections.abc import Mapping, Sequence
from functools import partial

from episweep.analysis import aggregation, caveats, fits, policies, queries
from episweep.analysis.accepted import Accepted
from episweep.analysis.kept import KeptScenarios
from episweep.analysis.scenario_plans import changeable
from episweep.analysis.tables import frame, records
from episweep.errors import listing
from episweep.flows.prefect import artifacts, outputs, support
from episweep.inference.posteriors import sampled, summary, with_verdicts
from episweep.kernels.symbolic.system import System
from episweep.messages import by_text, each_warning_once
from episweep.progress import listening
from episweep.results import Results
from episweep.storage.reader import Reader
from episweep.study.schema import Study
from episweep.study.thresholds import Threshold

_MOST_NOTES = 25  # on the regions' data


def show_sets(
    sets: Sequence[Accepted],
    thresholds: Sequence[Threshold],
    chosen: bool,
    outcome: str = "projected",
    by: Sequence[str] = (),
    has_posterior: bool = False,
) -> None:
    """The tables and the notes. `chosen`: the user named the regions."""
    reader, study = sets[0].reader, sets[0].reader.study
    show = partial(artifacts.table, where=sets[0].where)
    label = caveats.simulated_label(study)
    if study.without_data:
        show("outcomes", "Outcomes", policies.outcome_rows(sets))
    else:
        show("best-fits", f"Best fits{label}", [fits.best_rows(x)[0] for x in sets])
    found = [queries.threshold_rows(each, thresholds, outcome, ()) for each in sets]
    queries.tell_of_horizon(sets, found, outcome)
    if not study.without_data:
        show("thresholds", f"Accepted sets{label}", [row for x in found for row in x])
    if by or study.epidemics:  # only these rows have the chance of `where`
        rows = [row for x in sets for row in queries.query_rows(x, thresholds, outcome, (), by)]
        table = records(queries.query_table(rows, study, by))
        show("policies", outcome + (f" by {listing(by)}" if by else "") + label, table)
    division = aggregation.divide(sets, chosen, outcome)
    if len(sets) > 1:
        sums = aggregation.aggregate_rows(sets, found, division, thresholds, outcome)
        table = records(queries.without_fit(frame(sums), study, "epsilon", "fallback"))
        show("aggregate", f"Regions and their sum{label}", table)
    notes = [
        f"The store is {reader.files.location}",
        *caveats.about_run(sets, of_best=not has_posterior),
        *reader.manifest.data["warnings"],
        *by_text({each.cube.code: reader.manifest.notes[each.cube.code] for each in sets})[
            :_MOST_NOTES
        ],
        *division.warnings,
        caveats.ONLY_ASSUMED if study.without_data else caveats.NOT_A_FORECAST,
        *_about_what_ifs(study),
    ]
    artifacts.notes("summary", "Store and warnings", notes)
    if not sets[0].where and not has_posterior:
        _show_pictures(sets, str(thresholds[0]))


def _about_what_ifs(study: Study) -> list[str]:
    names, times = changeable(study), System.of(study).switches.symbols
    example = next((name for name in names if name not in times), None)
    if not example:
        return []
    return [
        f"For a what-if, give the flow scenarios this store, and as multiply {example}=0.8, say. "
        f"It can change {listing(names, 40)}."
    ]


def _show_pictures(sets: Sequence[Accepted], epsilon: str | None) -> None:
    """Of the largest region; the report has them all. With no `epsilon`, of the posterior."""
    from episweep.report import plots

    largest = max(sets, key=lambda each: each.cube.region.population or 0)
    code, store = largest.cube.code, largest.reader.files.location
    # The summary has the store's warnings.
    with (
        artifacts.if_possible("the pictures"),
        each_warning_once(caveats.about_data(largest.reader)),
    ):
        if largest.cube.study.without_data:
            artifacts.picture("trajectory", "The epidemics", plots.trajectory(store, code))
            return
        for key, plot in (("fit", plots.fit), ("projection", plots.projection)):
            artifacts.picture(
                key, f"The {key}", plot(store, code, epsilon=epsilon, posterior=not epsilon)
            )


def show_scenarios(reader: Reader, found: Mapping[str, KeptScenarios]) -> None:
    from episweep.report import figures, scenario_charts

    region = max(reader.study.select(list(found)), key=lambda region: region.population or 0)
    with artifacts.if_possible("the chart"):
        figure = figures.new_figure(region.label)
        figures.draw(figure.add_subplot(), scenario_charts.chart(reader.study, found[region.code]))
        artifacts.picture("scenarios-chart", "The scenarios", figure)


def show_posterior(sets: Sequence[Accepted], seed: int | None) -> None:
    with listening(artifacts.ProgressBar()):
        rows = with_verdicts(records(summary(sampled(sets, seed))))
    artifacts.table("posterior", f"Posterior{caveats.simulated_label(sets[0].reader.study)}", rows)
    _show_pictures(sets, None)


def show_report(
    results: Results,
    regions: str,
    epsilon: str | None = None,
    what_ifs: Mapping[str, KeptScenarios] | None = None,
) -> None:
    from episweep.report import html
    from episweep.report.page import render_report

    path, chosen = outputs.new_path(support.home(), "report.html"), regions.strip() or None
    work = partial(render_report, results, epsilon=epsilon, regions=chosen, scenarios=what_ifs)
    html.write(path, support.as_task("report", work))
    artifacts.link("report", "The HTML report", path)
