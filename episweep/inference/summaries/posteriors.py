"""`episweep posterior`: each region's posterior, from the store or sampled anew, as a table."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from episweep.checks.opening import points_for, warn_of_failures
from episweep.core.errors import InputError, listing
from episweep.core.front_end import option
from episweep.core.messages import log, note_not_converged, warn_of
from episweep.core.options import documented
from episweep.core.tables import ResultRows, Row, as_frame
from episweep.cube import statistics
from episweep.cube.accepted import Accepted
from episweep.ensembles.draws import Draws, latest_names, load_draws, warn_of_totals
from episweep.ensembles.ensemble import CREDIBLE
from episweep.inference.samplers.gathering import described_again
from episweep.inference.samplers.sampling import sample
from episweep.inference.summaries.trees import as_tree, write_draws
from episweep.kernels.meaning import unused_priors
from episweep.storage.outputs import check_output
from episweep.storage.reader import Cube, Reader, StoreLike
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.space.hierarchies import ALL

if TYPE_CHECKING:
    import xarray as xr


@as_frame
@documented
def posterior(
    store: StoreLike | Reader,
    *,
    regions: Regions = None,
    quantiles: Sequence[float] = CREDIBLE,
    seed: int | None = None,
    output: PathLike | None = None,
) -> ResultRows:
    """The posterior of each swept parameter and outcome, for a study with `loss: likelihood`.

    The result does not depend on the lattice. It is kept in the store, and used again until the
    seed, the bounds or the priors change.

    Args:
        output: Also write the draws to this .nc file, which ArviZ reads.

    Returns:
        A row for each swept parameter, each outcome and `projected`, with the columns region, name,
        mean, sd, one such as `q0.5` for each level, effective_draws, converged (the one
        verdict), log_evidence (NaN where none is sound), r_hat and divergences. A walk has a row
        for each period, such as `R[2024-10-06]`. What regions have in common is in the region
        `all`. A date is given as its time in days. The rows `Rt` (if the model has one), `growth`
        (a day) and `doubling` (days; negative for halving) are for the last fitted day, and the
        mean of `growing` is the chance that the epidemic grows. The mean
        and sd are NaN where the largest 0.5 % of the draws outweigh all the others.
    """
    levels = statistics.check_levels(quantiles)
    sets = points_for("posterior", store, regions)
    if output:
        check_output(output, sets[0].reader.manifest.input_files, [".nc"])
    posteriors = sampled(sets, seed)
    explain_dates(posteriors[0].cube)
    if output:
        write_draws(posteriors, output)
    return ResultRows(summary(posteriors, levels), posteriors[0].cube.study.simulated)


@documented
def draws(store: StoreLike, *, regions: Regions = None, seed: int | None = None) -> "xr.DataTree":
    """The draws behind `posterior`, which is computed if the store does not hold it.

    Returns:
        The groups `posterior` and `prior`, with a variable for each name over `chain` and `draw`;
        `sample_stats`; and `observed_data`, as the likelihood sees it, with its `log_likelihood`
        and `posterior_predictive`. Dates, strata and several regions are further dimensions.
    """
    return as_tree(sampled(points_for("posterior", store, regions), seed))


def explain_dates(cube: Cube) -> None:
    dated = [name for name in cube.lattice.swept if name in cube.lattice.dated]
    if dated:
        log.info("%s: in days from the beginning of %s.", listing(dated), cube.study.date(1))


def with_verdicts(rows: Sequence[Row]) -> list[Row]:
    """Write `converged` in words, for people must not take an empty cell for a posterior that
    converged."""
    words = {True: "yes", False: "no"}
    return [row | {"converged": words[bool(row["converged"])]} for row in rows]


def summary(posteriors: Sequence[Draws], levels: Sequence[float] = CREDIBLE) -> list[Row]:
    """Return each region's rows, and then those of what they have in common."""
    regional = []
    common = {}
    for draws in posteriors:
        for name in draws.record["effective_draws"]:
            if name not in draws.shared:
                regional.append(_row(draws.cube.code, name, draws, levels))
            elif name not in common:
                common[name] = _row(ALL, name, draws, levels)
    return [*regional, *common.values()]


def _row(region: str, name: str, draws: Draws, levels: Sequence[float]) -> Row:
    values = draws[name][np.isfinite(draws[name])]
    record = draws.record
    has_values = len(values) > 1
    values = values if has_values else np.full(2, np.nan)
    quantiles = np.quantile(values, levels)
    has_mean = not statistics.is_all_tail(values)
    if name == "doubling" and {name, "growth"} <= set(latest_names(draws.cube.study.model)):
        # It passes through infinity as growth passes through 0.
        growth = np.nanquantile(draws["growth"], 1 - np.array(levels)) if has_values else quantiles
        with np.errstate(divide="ignore"):
            quantiles = math.log(2) / growth
        has_mean = has_mean and values.min() * values.max() > 0
    log_evidence = record["log_evidence"]
    return {
        "region": region,
        "name": name,
        "mean": values.mean() if has_mean else math.nan,
        "sd": values.std(ddof=1) if has_mean else math.nan,
        **{f"q{level:g}": value for level, value in zip(levels, quantiles, strict=True)},
        "effective_draws": record["effective_draws"][name],
        "converged": record["converged"],
        "log_evidence": math.nan if log_evidence is None else log_evidence,
        "r_hat": record["r_hat"][name] or math.nan,
        "divergences": record["divergences"],
    }


def sampled(sets: Sequence[Accepted], seed: int | None, of: str = "") -> list[Draws]:
    """Return each region's draws, from the store if it has them.

    Their warnings are logged, as being `of` that study.
    """
    reader = sets[0].reader
    if ignored := unused_priors(reader.study):  # an earlier release ran such a study
        raise InputError(
            f"This store holds {listing(ignored)} at one value, in spite of its prior. Run the "
            f"study again with {option('--overwrite')}."
        )
    if seed is not None and not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
        raise InputError(f"seed is {seed!r}. Use a whole number of 0 or more.")
    saved = saved_posteriors(reader, [accepted.cube for accepted in sets])
    reader.tidy()
    posteriors = {code: x for code, x in saved.items() if seed in (None, x.record["seed"])}
    lacking = [accepted for accepted in sets if accepted.cube.code not in posteriors]
    if lacking and reader.study.joining:
        lacking = [Accepted(reader, cube) for cube in reader.cubes()]
    posteriors |= sample(lacking, int(seed or 0), has_others=bool(posteriors))
    codes = [accepted.cube.code for accepted in sets]
    ordered = [posteriors[code] for code in codes if code in posteriors]
    warn_of_failures(reader, [code for code in codes if code not in posteriors])
    if not ordered:
        raise InputError(f"{listing(codes)} has no posterior. Choose other regions.")
    warn_of_totals(reader)
    if alone := [x.cube.code for x in ordered if reader.study.joining and not x.is_joint]:
        log.info("%s contains other regions, so it is fitted alone.", listing(alone))
    note_not_converged(x.cube.code for x in ordered if not x.record["converged"])
    warn_of({draws.cube.code + (of and f" in {of}"): draws.record["warnings"] for draws in ordered})
    return ordered


def saved_posteriors(reader: Reader, cubes: Sequence[Cube]) -> dict[str, Draws]:
    """Return the saved draws.

    If an earlier release saved them, or `infected` has changed since, their outcomes and warnings
    are worked out again.
    """
    posteriors = load_draws(reader, cubes)
    model = reader.study.model
    for code, saved in posteriors.items():
        has_all = "r_hat" in saved.record and set(latest_names(model)) <= set(saved.record["names"])
        if not has_all or saved.record.get("infected") != model.infected:
            posteriors[code] = described_again(saved)
    return posteriors
