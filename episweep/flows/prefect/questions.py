"""The Prefect flows that ask a finished store. None of them changes its cube or its report."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from prefect import flow

from episweep.analysis import aggregation, caveats, fits, policies, queries
from episweep.analysis.accepted import Accepted, check_quantity
from episweep.analysis.tables import frame, records
from episweep.errors import listing
from episweep.flows.clusters.choice import ClusterChoice
from episweep.flows.prefect import artifacts, outputs, support
from episweep.inference.posteriors import sampled, summary, with_verdicts
from episweep.messages import each_warning_once
from episweep.results import Results
from episweep.study.arguments import alternatives, assignments, whole_days
from episweep.study.thresholds import Threshold


@flow(name="episweep-query", persist_result=False)
def query(
    store: str = "demo.zarr",
    epsilons: str = "",
    where: str = "",
    outcome: str = "projected",
    regions: str = "",
    by: str = "",
) -> None:
    """Ask a store which fits are accepted at other thresholds, or under a condition.

    Args:
        store: The folder or s3:// address that a sweep wrote. Its summary names it.
        epsilons: Thresholds such as 0.3 (an error), 1.5x (times the best error) or 1% (the best
            points). Leave empty for the study's own.
        where: Count only the points that meet this condition, such as R0 <= 5.
        outcome: What to summarise: projected, an outcome of the model, or a parameter.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        by: Axes with commas between them, such as doses,t_start. Each combination of their values
            gets a row of its own.
    """
    with _opened(store) as results:
        sets = queries.all_points(results, regions.strip() or None, where.strip() or None)
        thresholds = queries.thresholds_of(
            results.study, epsilons.replace(",", " ").split() or None
        )
        outcome = outcome.strip() or "projected"
        check_quantity(results.study, outcome)
        chosen, axes = bool(regions.strip()), queries.checked_by(sets, by)
        support.as_task("query", partial(show_sets, sets, thresholds, chosen, outcome, axes))
        if not where.strip():  # a report takes no condition
            _show_report(results, regions, str(thresholds[0]) if epsilons.strip() else None)


@flow(name="episweep-posterior", persist_result=False)
def posterior(store: str = "", regions: str = "", seed: int = 0, cluster: str = "") -> None:
    """Compute posterior means and 95 % credible intervals, for a study with a likelihood.

    Args:
        store: The folder or s3:// address that a sweep wrote. Its summary names it.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        seed: The same seed gives the same draws.
        cluster: A Dask scheduler's address, or the path of a cluster file. Leave empty for this
            machine.
    """
    with _opened(store, cluster) as results:
        sets = queries.all_points(results, regions.strip() or None)
        support.as_task("posterior", partial(show_posterior, sets, seed))
        _show_report(results, regions)


@flow(name="episweep-scenarios", persist_result=False)
def scenarios(
    store: str = "demo.zarr",
    values: str = "",
    multiply: str = "",
    start: str = "",
    delays: str = "0",
    epsilon: str = "",
    posterior: bool = False,
    regions: str = "",
) -> None:
    """Project what would follow if parameters changed from a given day.

    Args:
        store: The folder or s3:// address that a sweep wrote. Its summary names it.
        values: New values, such as alpha=0.2,0.4 for two scenarios. Put each parameter on a line
            of its own.
        multiply: Factors, such as alpha=0.5. Put each parameter on a line of its own.
        start: The date from which the change holds. Leave empty for the day after the fit.
        delays: Start each change so many days later, such as 0,7,14.
        epsilon: Start from all the fits accepted at this threshold. Leave empty for the best fit.
        posterior: Start from the posterior's draws, which must have been computed.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
    """

    def choices(text: str, field: str) -> dict[str, list[str]]:
        lines = [line for line in text.replace(";", "\n").splitlines() if line.strip()]
        return {name: alternatives(x) for name, x in assignments(lines, field).items()}

    with _opened(store) as results:
        work = partial(
            results.scenarios,
            start=start.strip() or None,
            values=choices(values, "values"),
            multiply=choices(multiply, "multiply"),
            delays=whole_days(delays.strip() or "0", "delays"),
            epsilon=epsilon.strip() or None,
            posterior=posterior,
            regions=regions.strip() or None,
        )
        rows = records(support.as_task("scenarios", work))
        artifacts.table("scenarios", f"Scenarios{caveats.simulated_label(results.study)}", rows)
        _show_report(results, regions, epsilon.strip() or None)


@contextmanager
def _opened(store: str, cluster: str = "") -> Iterator[Results]:
    with support.logs_to_prefect():
        results = Results(support.anchored(store) or "")
        if not cluster.strip():
            yield results
            return
        with ClusterChoice.of(support.anchored(cluster)).client() as client:
            yield Results(results.location, client)


def show_sets(
    sets: Sequence[Accepted],
    thresholds: Sequence[Threshold],
    chosen: bool,
    outcome: str = "projected",
    by: Sequence[str] = (),
) -> None:
    """The tables and the notes. `chosen`: the user named the regions."""
    reader, study = sets[0].reader, sets[0].reader.study
    label = caveats.simulated_label(study)
    if study.without_data:
        artifacts.table("outcomes", "Outcomes", policies.outcome_rows(sets))
    else:
        artifacts.table("best-fits", f"Best fits{label}", [fits.best_rows(x)[0] for x in sets])
    found = [queries.threshold_rows(each, thresholds, outcome, ()) for each in sets]
    queries.tell_of_horizon(sets, found, outcome)
    if not study.without_data:
        artifacts.table("thresholds", f"Accepted sets{label}", [row for x in found for row in x])
    if by:
        rows = [row for x in sets for row in queries.threshold_rows(x, thresholds, outcome, (), by)]
        table = records(queries.query_table(rows, study, by))
        artifacts.table("policies", f"{outcome} by {listing(by)}{label}", table)
    division = aggregation.divide(sets, chosen, outcome)
    if len(sets) > 1:
        sums = aggregation.aggregate_rows(sets, found, division, thresholds, outcome)
        table = records(queries.without_fit(frame(sums), study, "epsilon", "fallback"))
        artifacts.table("aggregate", f"Regions and their sum{label}", table)
    meaning = caveats.ONLY_ASSUMED if study.without_data else caveats.NOT_A_FORECAST
    notes = [*caveats.about_run(sets), *division.warnings, meaning]
    artifacts.notes(
        "summary", "Store and warnings", [f"The store is {reader.files.location}", *notes]
    )
    if not sets[0].where:
        with artifacts.if_possible("the pictures"):
            _show_pictures(sets, str(thresholds[0]))


def _show_pictures(sets: Sequence[Accepted], epsilon: str) -> None:
    """Of the largest region; the report has them all."""
    from episweep.report import plots

    largest = max(sets, key=lambda each: each.cube.region.population or 0)
    code, store = largest.cube.code, largest.reader.files.location
    with each_warning_once(given=caveats.about_data(largest.reader)):  # the summary has them
        if largest.cube.study.without_data:
            artifacts.picture("trajectory", "The epidemics", plots.trajectory(store, code))
            return
        artifacts.picture("fit", "The fit", plots.fit(store, code, epsilon=epsilon))
        projection = plots.projection(store, code, epsilon=epsilon)
        artifacts.picture("projection", "The projection", projection)


def show_posterior(sets: Sequence[Accepted], seed: int | None) -> None:
    rows = records(summary(sampled(sets, seed)))
    rows = with_verdicts(rows)
    artifacts.table("posterior", f"Posterior{caveats.simulated_label(sets[0].reader.study)}", rows)


def _show_report(results: Results, regions: str, epsilon: str | None = None) -> None:
    from episweep.report.page import write_report

    path = outputs.new_path(support.home(), "report.html")
    work = partial(write_report, results, path, epsilon=epsilon, regions=regions.strip() or None)
    support.as_task("report", work)
    artifacts.link("report", "The HTML report", path)
