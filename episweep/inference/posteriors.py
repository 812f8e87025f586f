"""`episweep posterior`: each region's posterior, in replicates that must agree."""

import math
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.analysis import statistics
from episweep.analysis.accepted import Accepted
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.doubts import about_priors
from episweep.analysis.draws import (
    CREDIBLE,
    LOG_DENSITY,
    Draws,
    kept_draws,
    require_likelihood,
    warn_of_totals,
)
from episweep.analysis.queries import all_points
from episweep.analysis.tables import Row, frame
from episweep.errors import InputError, listing
from episweep.inference import diagnostics, modes
from episweep.inference.mixtures import log_sum
from episweep.inference.priors import Density
from episweep.inference.smc import Replicate, replicate
from episweep.inference.trees import as_tree, write_draws
from episweep.kernels.kernel import Kernel
from episweep.messages import log, warn_of
from episweep.progress import Progress, listeners
from episweep.storage.outputs import check_place
from episweep.storage.reader import Cube, Reader, StoreLike
from episweep.study.arrays import Floats
from episweep.study.loading import PathLike
from episweep.study.regions import Regions

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_REPLICATES, _DRAWS = 4, 2000
_EFFORTS = (1, 3)  # the second is for regions whose replicates disagree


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
        mean, sd, one such as `q0.5` for each level, effective_draws, converged (whether independent
        replicates agree) and log_evidence. A date is given as its time in days.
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
        `sample_stats`; and `observed_data`, as the likelihood sees it. A chain is one replicate.
        Several regions add the dimension `region`.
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
    if output:
        check_place(output)
    found = sampled(all_points(store, regions), seed)
    explain_dates(found[0].cube)
    if output:
        write_draws(found, output)
    return [row for each in found for row in summary(each, levels)], found[0].cube.study.simulated


def explain_dates(cube: Cube) -> None:
    dated = [name for name in cube.lattice.swept if name in cube.lattice.dated]
    if dated:
        log.info("%s: in days from the beginning of %s.", listing(dated), cube.study.date(1))


def with_verdicts(rows: Sequence[Row]) -> list[Row]:
    """For people, who must not take an empty cell for a posterior that converged."""
    return [row | {"converged": "yes" if row["converged"] else "no"} for row in rows]


def summary(draws: Draws, levels: Sequence[float] = CREDIBLE) -> list[Row]:
    rows = []
    for name, effective in draws.about["effective_draws"].items():
        values = draws[name][np.isfinite(draws[name])]
        values = values if len(values) > 1 else np.full(2, np.nan)
        rows.append(
            {
                "region": draws.cube.code,
                "name": name,
                "mean": values.mean(),
                "sd": values.std(ddof=1),
            }
            | {f"q{level:g}": np.quantile(values, level) for level in levels}
            | {"effective_draws": effective, "converged": draws.about["converged"]}
            | {"log_evidence": draws.about["log_evidence"]}
        )
    return rows


def sampled(sets: Sequence[Accepted], seed: int | None) -> list[Draws]:
    """Each region's draws, from the store if it has them. Their warnings are logged."""
    reader = sets[0].reader
    require_likelihood(reader.study, "A posterior")
    if seed is not None and not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
        raise InputError(f"seed is {seed!r}. Use a whole number of 0 or more.")
    kept = kept_posteriors(reader, [each.cube for each in sets])
    reader.tidy()
    found = {code: x for code, x in kept.items() if seed in (None, x.about["seed"])}
    found |= _sample([each for each in sets if each.cube.code not in found], int(seed or 0))
    ordered = [found[each.cube.code] for each in sets]
    warn_of_totals(reader)
    for line in about_priors(reader.study):
        log.warning("%s", line)
    warn_of({each.cube.code: each.about["warnings"] for each in ordered})
    return ordered


def kept_posteriors(reader: Reader, cubes: Sequence[Cube]) -> dict[str, Draws]:
    """The kept draws. If an earlier release kept them, or `infected` has changed since, then their
    outcomes and warnings are worked out again."""
    found = kept_draws(reader, cubes)
    for code, kept in found.items():
        if kept.about.get("infected") != reader.study.model.infected:
            found[code] = _described_again(kept)
    return found


def _described_again(kept: Draws) -> Draws:
    kernel, about = kept.cube.kernel(), kept.about
    points = {name: values[1:] for name, values in kept.points().items()}
    end, names = kernel.at_horizon(points), _names(kernel)
    # `points` takes one draw from each chain in turn.
    columns = [np.broadcast_to(end[x], kept.count).reshape(-1, len(kept.values)).T for x in names]
    least = min(about["effective_draws"][name] for name in kernel.lattice.swept)
    new = {
        "names": [*names, LOG_DENSITY],
        "effective_draws": {name: about["effective_draws"].get(name, least) for name in names},
        "infected": kernel.study.model.infected,
        "warnings": [
            *about["warnings"][: not about["converged"]],  # the first then says so
            *diagnostics.warnings(Density(kernel), points, end),
        ],
    }
    return Draws(kept.cube, np.stack([*columns, kept[LOG_DENSITY]], axis=-1), about | new)


def _names(kernel: Kernel) -> list[str]:
    return [*kernel.lattice.swept, *kernel.study.model.results, "projected"]


def _sample(sets: Sequence[Accepted], seed: int) -> dict[str, Draws]:
    if not sets:
        return {}
    reader, cubes = sets[0].reader, {each.cube.code: each.cube for each in sets}
    densities = {code: Density(cube.kernel()) for code, cube in cubes.items()}
    for code, density in densities.items():
        if not density.priors:
            raise InputError(
                f"Nothing is swept in {code}, so it has no posterior. Give a parameter an axis or "
                "a distribution."
            )
        if cubes[code].best[0] == math.inf:
            raise InputError(
                f"{code} has no valid point. Correct the study, or leave it out with --regions."
            )
    progress = Progress(len(sets) * _REPLICATES)
    calls = ((densities[each.cube.code], modes.valleys(each)) for each in sets)
    peaks = dict(zip(densities, reader.map(modes.climb, calls), strict=True))
    found, left = {}, list(densities)
    for effort in _EFFORTS:
        # Each replicate has its own stream of random numbers, so workers change no result.
        runs = (
            (
                densities[code],
                peaks[code],
                [seed, zlib.crc32(code.encode()), effort, i],
                _DRAWS,
                effort,
            )
            for code in left
            for i in range(_REPLICATES)
        )
        replicates = reader.map(replicate, runs)
        for code in left:
            chains = []
            for _ in range(_REPLICATES):
                chains.append(next(replicates))
                progress.advance(1)
                for listener in listeners():
                    listener(progress)
            values, about = _gather(densities[code], chains)
            found[code] = Draws(cubes[code], values, about | {"seed": seed})
            if about["converged"] or effort == _EFFORTS[-1]:
                reader.save("posterior", {code: found[code].about}, {code: values})
                progress.computed += 1
        left = [code for code in left if not found[code].about["converged"]]
        progress.points += len(left) * _REPLICATES
    return found


def _gather(density: Density, chains: Sequence[Replicate]) -> tuple[Floats, dict[str, Any]]:
    """The draws with their outcomes, as [replicate, draw, name], and all that is said of them."""
    kernel = density.kernel
    study, code = kernel.study, kernel.region.code
    if not all(chain.finished for chain in chains):
        raise InputError(
            f"The sampler could not reach the posterior of {code} from its priors. See with "
            "`episweep best` that a valid point lies within them, and narrow `bounds`."
        )
    z, ancestors = np.stack([x.z for x in chains]), np.stack([x.ancestor for x in chains])
    evidence = np.array([chain.log_evidence for chain in chains])
    points, prior = density.points(z.reshape(-1, z.shape[2]))
    points = {name: np.broadcast_to(values, len(prior)) for name, values in points.items()}
    end = kernel.at_horizon(points)
    names = _names(kernel)
    log_density = sum(x.log_density(points[n]) for n, x in density.priors.items()) - end["error"]
    columns = [*(end[name] for name in names), log_density]
    values = np.stack([np.broadcast_to(column, len(prior)) for column in columns], axis=-1)
    values = values.reshape(*z.shape[:2], len(columns))
    # The sampler stops at the last fitted day. A point that fails later is invalid all the same.
    valid = np.isfinite(values[..., -1])
    if not valid.any(axis=1).all():
        raise InputError(
            f"The fits of {code} turn negative or diverge before the horizon. Shorten the step or "
            "the horizon."
        )
    for i, own in enumerate(valid):  # the valid draws repeat to fill the others' places
        chosen = np.resize(np.flatnonzero(own), len(own))
        values[i], ancestors[i] = values[i, chosen], ancestors[i, chosen]
        evidence[i] += math.log(own.mean())
    draws = {name: values[..., i] for i, name in enumerate(names)}
    unsettled = diagnostics.disagreements(
        {n: draws[n] for n in density.priors}, ancestors, evidence
    )
    points |= {name: draws[name].T.ravel() for name in density.priors}
    warnings = diagnostics.warnings(
        density, points, end if valid.all() else kernel.at_horizon(points)
    )
    if unsettled:
        warnings.insert(
            0,
            f"the posterior did not converge: independent replicates disagree on "
            f"{listing(unsettled)}. Do not report it. Fix some parameters, or narrow their priors.",
        )
    return values, {
        "names": [*names, LOG_DENSITY],
        "effective_draws": {
            name: round(
                diagnostics.effective_draws(np.nan_to_num(x), ancestors) * np.isfinite(x).mean()
            )
            for name, x in draws.items()
        },
        "converged": not unsettled,
        "log_evidence": float(log_sum(evidence)) - math.log(len(evidence)),
        "infected": study.model.infected,
        "warnings": warnings,
    }
