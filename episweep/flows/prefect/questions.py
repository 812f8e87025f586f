"""The Prefect flows that ask a finished store. None of them changes its cube or its report."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from prefect import flow

from episweep.analysis import caveats, queries
from episweep.analysis.draws import kept_draws
from episweep.analysis.kept import in_brief
from episweep.analysis.quantities import check_quantity
from episweep.analysis.scenario_basis import Basis
from episweep.analysis.scenario_files import Changes
from episweep.analysis.scenario_inputs import is_file
from episweep.analysis.scenarios import answer
from episweep.analysis.tables import records
from episweep.flows.clusters.choice import ClusterChoice
from episweep.flows.prefect import artifacts, support
from episweep.flows.prefect.answers import show_posterior, show_report, show_scenarios, show_sets
from episweep.flows.prefect.failures import explaining_failures
from episweep.results import Results
from episweep.study.arguments import alternatives, assignments, whole_days


@flow(name="episweep-query", persist_result=False)
@explaining_failures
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
            show_report(results, regions, str(thresholds[0]) if epsilons.strip() else None)


@flow(name="episweep-posterior", persist_result=False)
@explaining_failures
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
        show_report(results, regions)


@flow(name="episweep-scenarios", persist_result=False)
@explaining_failures
def scenarios(
    store: str = "demo.zarr",
    values: str = "",
    multiply: str = "",
    start: str = "",
    delays: str = "0",
    epsilon: str = "",
    posterior: bool = False,
    regions: str = "",
    file: str = "",
    against: str = "",
    outcome: str = "",
) -> None:
    """Project what would follow if parameters changed from a given day.

    Args:
        store: The folder or s3:// address that a sweep wrote. Its summary names it.
        values: New values, as NAME=VALUE; several with commas between them give a scenario each.
            Put each parameter on a line of its own. The sweep's summary lists the model's names.
        multiply: Factors, as NAME=FACTOR. The sweep's summary has an example for its model.
        start: The date from which the change holds. Leave empty for the day after the fit.
        delays: Start each change so many days later, such as 0,7,14.
        epsilon: Start from all the fits accepted at this threshold. Leave empty for the best fit.
        posterior: Start from the posterior's draws, which must have been computed. A model with a
            walk or a pool does so by itself, if it has them.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        file: Named scenarios, in place of values and multiply: a YAML file's path, or its text.
        against: The scenario to compare the others with. Leave empty for no change.
        outcome: An outcome or an observable to compare. Leave empty for the projected one.
    """

    def choices(text: str, field: str) -> dict[str, list[str]]:
        lines = [line for line in text.replace(";", "\n").splitlines() if line.strip()]
        return {name: alternatives(x) for name, x in assignments(lines, field).items()}

    with _opened(store) as results:
        reader, chosen = caveats.warned_reader(results), regions.strip() or None
        if caveats.about_prior_draws(reader.study) and not epsilon.strip():
            posterior = posterior or bool(kept_draws(reader, reader.cubes(chosen)))
        changes = Changes(
            file if ":" in file and not is_file(file.strip()) else support.anchored(file),
            choices(values, "values"),
            choices(multiply, "multiply"),
            start.strip() or None,
            whole_days(delays.strip() or "0", "delays"),
        )
        basis = Basis(epsilon.strip() or None, posterior=posterior)
        work = partial(
            answer, reader, chosen, basis, changes, None, against.strip(), outcome.strip()
        )
        found = support.as_task("scenarios", work)
        rows, label = records(found.rows), caveats.simulated_label(reader.study)
        artifacts.table("scenarios", f"Scenarios{label}", rows, brief=in_brief(rows))
        show_scenarios(reader, found.by_region)
        show_report(results, regions, epsilon.strip() or None, found.by_region)


@contextmanager
def _opened(store: str, cluster: str = "") -> Iterator[Results]:
    with support.logs_to_prefect():
        results = Results(support.anchored(store) or "")
        if not cluster.strip():
            yield results
            return
        with ClusterChoice.of(support.anchored(cluster)).client() as client:
            yield Results(results.location, client)
