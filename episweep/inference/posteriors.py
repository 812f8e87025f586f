"""`episweep posterior`: each region's posterior, from the store or sampled anew, as a table."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis import statistics
from episweep.analysis.accepted import Accepted
from episweep.analysis.aggregation import divide_regions
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.doubts import about_priors
from episweep.analysis.draws import (
    CREDIBLE,
    Draws,
    kept_draws,
    latest_names,
    require_likelihood,
    warn_of_totals,
)
from episweep.analysis.queries import all_points
from episweep.analysis.tables import Row, frame
from episweep.errors import InputError, listing
from episweep.inference.gathering import described_again
from episweep.inference.sampling import sample
from episweep.inference.trees import as_tree, write_draws
from episweep.messages import log, warn_of
from episweep.storage.outputs import check_place
from episweep.storage.reader import Cube, Reader, StoreLike
from episweep.study.hierarchies import ALL
from episweep.study.loading import PathLike
from episweep.study.regions import Regions

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@shared_arguments
def posterior(
    store: StoreLike,
    *,
    regions: Regions = None,
    quantiles: Sequence[float] = CREDIBLE,
    seed: int | None = None,
    output: PathLike | None = None,
) -> "pd.DataFrame":
    """The posterior of each swept parameter and outcome, for a study with `loss: likelihood`.

    The result does not depend on the lattice. It is kept in the store, and used again until the
    seed, the bounds or the priors change.

    Args:
        {store}
        {regions}
        quantiles: Levels between 0 and 1.
        seed: The same seed gives the same draws. Default: that of the kept posterior, or else 0.
        output: Also write the draws to this .nc file, which ArviZ reads.

    Returns:
        A row for each swept parameter, each outcome and `projected`, with the columns region, name,
        mean, sd, one such as `q0.5` for each level, effective_draws, converged (the one
        verdict), log_evidence (NaN where none is sound), r_hat and divergences. A walk has a row
        for each period, such as `R[2024-10-06]`. What regions have in common is in the region
        `all`. A date is given as its time in days. If the model has an `Rt`, that row is for the
        last fitted day, and the mean of `growing` is the chance that it is above 1.
    """
    rows, simulated = posterior_rows(store, regions, quantiles, seed, output)
    return frame(rows, simulated)


@shared_arguments
def draws(store: StoreLike, *, regions: Regions = None, seed: int | None = None) -> "xr.DataTree":
    """The draws behind `posterior`, which is computed if the store does not hold it.

    Args:
        {store}
        {regions}
        seed: As in `posterior`.

    Returns:
        The groups `posterior` and `prior`, with a variable for each name over `chain` and `draw`;
        `sample_stats`; and `observed_data`, as the likelihood sees it, with its `log_likelihood`
        and `posterior_predictive`. Dates, strata and several regions are further dimensions.
    """
    return as_tree(sampled(all_points(store, regions), seed))


def posterior_rows(
    store: StoreLike,
    regions: Regions,
    quantiles: Sequence[float],
    seed: int | None,
    output: PathLike | None,
) -> tuple[list[Row], bool]:
    levels = statistics.check_levels(quantiles)
    if output and not str(output).endswith(".nc"):
        raise InputError(f"{output} would hold the draws as netCDF. End the name in .nc.")
    sets = all_points(store, regions)
    if output:
        check_place(output, sets[0].reader.manifest.input_files)
    found = sampled(sets, seed)
    explain_dates(found[0].cube)
    if output:
        write_draws(found, output)
    return summary(found, levels), found[0].cube.study.simulated


def explain_dates(cube: Cube) -> None:
    dated = [name for name in cube.lattice.swept if name in cube.lattice.dated]
    if dated:
        log.info("%s: in days from the beginning of %s.", listing(dated), cube.study.date(1))


def with_verdicts(rows: Sequence[Row]) -> list[Row]:
    """For people, who must not take an empty cell for a posterior that converged."""
    return [row | {"converged": "yes" if row["converged"] else "no"} for row in rows]


def summary(found: Sequence[Draws], levels: Sequence[float] = CREDIBLE) -> list[Row]:
    """Each region's rows, and then those of what they have in common."""
    own, common = [], {}
    for each in found:
        for name in each.about["effective_draws"]:
            if name not in each.cube.lattice.shared:
                own.append(_row(each.cube.code, name, each, levels))
            elif name not in common:
                common[name] = _row(ALL, name, each, levels)
    return [*own, *common.values()]


def _row(region: str, name: str, draws: Draws, levels: Sequence[float]) -> Row:
    values, about = draws[name][np.isfinite(draws[name])], draws.about
    values = values if len(values) > 1 else np.full(2, np.nan)
    return {
        "region": region,
        "name": name,
        "mean": values.mean(),
        "sd": values.std(ddof=1),
        **{f"q{level:g}": x for level, x in zip(levels, np.quantile(values, levels), strict=True)},
        "effective_draws": about["effective_draws"][name],
        "converged": about["converged"],
        "log_evidence": math.nan if about["log_evidence"] is None else about["log_evidence"],
        "r_hat": about["r_hat"][name] or math.nan,
        "divergences": about["divergences"],
    }


def sampled(sets: Sequence[Accepted], seed: int | None, of: str = "") -> list[Draws]:
    """Each region's draws, from the store if it has them. Their warnings are logged, as being `of`
    that study."""
    reader = sets[0].reader
    require_likelihood(reader.study, "A posterior", reader.levels)
    if seed is not None and not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
        raise InputError(f"seed is {seed!r}. Use a whole number of 0 or more.")
    kept = kept_posteriors(reader, [each.cube for each in sets])
    reader.tidy()
    found = {code: x for code, x in kept.items() if seed in (None, x.about["seed"])}
    lacking = [each for each in sets if each.cube.code not in found]
    if lacking and reader.study.joining:
        lacking = [Accepted(reader, cube) for cube in reader.cubes()]
    found |= sample(lacking, int(seed or 0))
    ordered = [found[each.cube.code] for each in sets]
    warn_of_totals(reader)
    if reader.study.joining:
        _warn_of_wholes(reader)
    for line in about_priors(reader.study):
        log.warning("%s", line)
    warn_of({each.cube.code + (of and f" in {of}"): each.about["warnings"] for each in ordered})
    return ordered


def _warn_of_wholes(reader: Reader) -> None:
    codes = list(reader.manifest.layouts)
    parts = divide_regions(reader, codes, chosen=True).parts
    wholes = [code for code in codes if code not in parts]
    if parts and wholes:
        log.warning(
            "%s contains other regions that are fitted with it. Their reports count twice, so what "
            "they share is too certain. Run the study on the others alone, with --regions.",
            listing(wholes),
        )


def kept_posteriors(reader: Reader, cubes: Sequence[Cube]) -> dict[str, Draws]:
    """The kept draws. If an earlier release kept them, or `infected` has changed since, then their
    outcomes and warnings are worked out again."""
    found, model = kept_draws(reader, cubes), reader.study.model
    for code, kept in found.items():
        has_all = "r_hat" in kept.about and set(latest_names(model)) <= set(kept.about["names"])
        if not has_all or kept.about.get("infected") != model.infected:
            found[code] = described_again(kept)
    return found
