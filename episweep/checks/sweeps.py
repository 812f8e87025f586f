"""Checks on a finished sweep: is the fit an artefact of the step, and why are points invalid?"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict

import numpy as np

from episweep.checks import noise
from episweep.checks.chance import rate_checks
from episweep.core import limits
from episweep.core.arrays import Floats
from episweep.core.errors import listing
from episweep.core.messages import by_text
from episweep.core.tables import readable
from episweep.cube.accepted import Accepted, top_of_shard
from episweep.cube.paths import batches, lowest, over_time
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.targets import gaps_key, split_key
from episweep.kernels.numeric import validity
from episweep.kernels.numeric.evaluate import Namespace
from episweep.storage.layout import BEST_ERROR, BEST_INDEX
from episweep.study.schema import Study
from episweep.study.solver import Solver

_CANDIDATES = 100
_SAMPLE = 256
_MATTERS = 0.1  # of the best error
_OUTCOME_MOVES = 0.02  # of its mean size
_VANISHED = 1e-6  # of the population
_FLOOR = 1e-4  # of a typical candidate's error: on exact data the best is next to nothing


class Findings(TypedDict, total=False):
    """What the checks found in one region, as the store saves it. All is text."""

    noise: str  # the sd of a filter's error
    invalid: str  # how many points are invalid, and why
    step: str  # what changes with a finer solver
    remedy: str  # a solver that would do
    rung: str  # how much finer that one is, so that the finest of all regions can be shown


def about_scheme(study: Study) -> list[str]:
    if not study.scheme.discrete or study.stochastic or study.model.feedback.looped:
        return []
    return [
        f"The study declares its scheme ({solver_text(study.scheme)}) to be the model, so the "
        "parameters are those of that scheme, and not of the differential equations."
    ]


def has_stated_step(study: Study) -> bool:
    """Tell whether the results may depend on a step that the user has set."""
    scheme = study.scheme
    return not (study.stochastic or scheme.discrete or scheme.is_automatic)


def findings(sets: Sequence[Accepted], save: bool = False) -> list[str]:
    """Return the warnings for these regions."""
    study = sets[0].reader.study
    by_region = _findings_by_region(sets, save)
    noisy = {code: sd for code, sd in _noise(by_region).items() if sd > noise.TOO_NOISY}
    lines = _lines(by_region, "result" if study.without_data else "fit")
    return [*lines, noise.about_noise(noisy, study.particles)] if noisy else lines


def about_little_noise(sets: Sequence[Accepted]) -> list[str]:
    """Return what `findings` does not say of a filter's noise, as it is no cause for a warning."""
    particles = sets[0].reader.study.particles
    sds = _noise(_findings_by_region(sets, False)) if particles else {}
    is_little = sds and max(sds.values()) <= noise.TOO_NOISY
    return [noise.about_noise(sds, particles)] if is_little else []


def _noise(by_region: dict[str, Findings]) -> dict[str, float]:
    return {code: float(result["noise"]) for code, result in by_region.items() if "noise" in result}


def _findings_by_region(sets: Sequence[Accepted], save: bool) -> dict[str, Findings]:
    """Return each region's findings, from the store or else worked out."""
    reader = sets[0].reader
    # An earlier release could take a perfect fit for one that depends on the step.
    saved = {code: x for code, x in reader.saved("checks").items() if "step" not in x}
    saved |= reader.saved("checks", since=1)
    unchecked = [replace(x, epsilon=np.inf, where=None) for x in sets if x.cube.code not in saved]
    calls = ((x.cube.kernel(), _candidates(x), x.cube.invalid) for x in unchecked)
    codes = [accepted.cube.code for accepted in unchecked]
    new = dict(zip(codes, reader.map(_check, calls), strict=True))
    if save and new and (any(new.values()) or has_stated_step(reader.study)):
        reader.save("checks", new)
    known = saved | new
    return {accepted.cube.code: known[accepted.cube.code] for accepted in sets}


def _lines(by_region: dict[str, Findings], result: str) -> list[str]:
    lines = by_text({code: [x["invalid"]] for code, x in by_region.items() if "invalid" in x})
    moved = {code: x for code, x in by_region.items() if "step" in x}
    if moved:
        first = next(iter(moved))
        shown = max(moved.values(), key=lambda x: int(x["rung"]))
        where = f" in {first}" if len(moved) > 1 else ""
        lines.append(
            f"{listing(moved, 8)}: the {result} depends on the solver's step. With a much finer "
            f"solution{where}, {moved[first]['step']}. {shown['remedy']} Or leave out the step, "
            "and it is chosen for you. If this discrete scheme is itself your model, add "
            "`discrete: true` to `solver`."
        )
    return lines


def _candidates(accepted: Accepted) -> Floats:
    """Lattice indices, best first: the best shard's best points, and other shards' best."""
    cube = accepted.cube
    shards = np.lexsort((cube.index[:, BEST_INDEX], cube.index[:, BEST_ERROR]))[:_CANDIDATES]
    shards = shards[np.isfinite(cube.index[shards, BEST_ERROR])]
    if cube.study.particles:
        return accepted.top(noise.NEAR_BEST)[:, 0]
    if not has_stated_step(cube.study) or not len(shards):
        return np.empty(0)
    (near,) = accepted.visit_each(top_of_shard, [(int(shards[0]), (_CANDIDATES, ()))])
    others = [shard for shard in shards[1:] if cube.shards.layout.has_chunks(cube.index[shard])]
    return np.concatenate([near[0], cube.index[others, BEST_INDEX]])


def _check(kernel: Kernel, candidates: Floats, invalid: int) -> Findings:
    size = kernel.lattice.size
    without_data = kernel.study.without_data
    result = Findings()
    if len(candidates) and kernel.study.particles:
        result = {"noise": str(noise.measure(kernel, candidates))}
    elif len(candidates):
        result = _step_of_outcomes(kernel) if without_data else _step(kernel, candidates)
    if without_data and invalid:
        text = f"{invalid:,} of the {size:,} points are invalid, and every result leaves them out."
        sample_holds_some = invalid * _SAMPLE >= 10 * size
        result["invalid"] = f"{text} {_why_invalid(kernel)}" if sample_holds_some else text
    elif 2 * invalid > size:
        share = f"{np.floor(100 * invalid / size):.0f} %"
        result["invalid"] = f"{share} of the points are invalid. {_why_invalid(kernel)}"
    return result


def _step_of_outcomes(kernel: Kernel) -> Findings:
    """Check that the outcomes do not move with a finer solver, for a study that has no error to
    compare."""
    study = kernel.study
    finest = finer_solvers(kernel.study.scheme)[-1]
    points = kernel.lattice.points(
        np.random.default_rng(0).integers(0, kernel.lattice.size, _SAMPLE)
    )
    finer = replace(kernel, study=study.model_copy(update={"solver": finest}))
    swept = kernel.at_horizon(points)
    exact = finer.at_horizon(points)
    for name in ("projected", *study.model.outcomes):
        coarse, fine, error = np.broadcast_arrays(swept[name], exact[name], swept["error"])
        both = np.isfinite(coarse) & np.isfinite(fine) & np.isfinite(error)
        size = np.abs(fine[both]).sum()
        moved = np.abs(coarse[both] - fine[both]).sum()
        # What is left of an epidemic that is long over is next to nothing, and so are its digits.
        vanished = name == "projected" and size < _VANISHED * kernel.given["N"] * _SAMPLE
        if moved > _OUTCOME_MOVES * size > 0 and not vanished:
            text = f"{study.projected if name == 'projected' else name} moves by {moved / size:.0%}"
            return {
                "step": text,
                "rung": "0",
                "remedy": f"Use `solver: {{{solver_text(finest)}}}`.",
            }
    return {}


def solver_text(solver: Solver) -> str:
    return f"method: {solver.method}, step: {solver.step_length:.6g}"


def finer_solvers(solver: Solver) -> list[Solver]:
    """Ever better solvers. The last is taken for exact."""
    parts = (1, 2, 4) if solver.method != "rk4" else (2, 4, 8)
    steps = dict.fromkeys(min(solver.steps_per_day * n, limits.STEPS_PER_DAY) for n in parts)
    return [Solver(method="rk4", step=1 / n) for n in steps]


def _step(kernel: Kernel, candidates: Floats) -> Findings:
    study = kernel.study
    lattice = kernel.lattice
    points = lattice.points(candidates.astype(np.int64))

    def errors(solver: Solver) -> Floats:
        return np.asarray(kernel.to_last_fitted_day(solver).at(points).error)

    *finer, finest = finer_solvers(study.scheme)
    swept = errors(study.scheme)
    exact = errors(finest)
    negligible = 0.0
    if not study.loss.is_likelihood:
        slightly_off = error_if_slightly_off(kernel, lattice.point(int(candidates[0])))
        is_perfect = 2 * min(swept[0], exact[0]) < slightly_off < np.inf
        negligible = slightly_off if is_perfect else 0.0
    agree = partial(_agree, likelihood=study.loss.is_likelihood, negligible=negligible)
    if agree(swept, exact):
        return {}
    text = f"the best fit's error is {readable(exact[0])} and not {readable(swept[0])}"
    if exact.min() < exact[0]:
        was, now = (lattice.point(int(candidates[i])) for i in (0, exact.argmin()))
        changed = [name for name in now if now[name] != was[name]]
        moves = []
        for name in changed:
            better, swept_best = (readable(lattice.shown(name, x[name])) for x in (now, was))
            moves.append(f"{name} = {better} for {swept_best}")
        text += f", and another point fits better ({listing(moves)})"
    for fineness, solver in enumerate(finer):
        if agree(errors(solver), exact):
            remedy = f"`solver: {{{solver_text(solver)}}}` would do."
            return {"step": text, "rung": str(fineness), "remedy": remedy}
    remedy = f"Use `solver: {{{solver_text(finest)}}}`, or a shorter step."
    return {"step": text, "rung": str(len(finer)), "remedy": remedy}


def error_if_slightly_off(kernel: Kernel, point: Mapping[str, float]) -> float:
    """Return a point's error if the counts were 0.1 % higher. No count is better than that."""
    series = dict(kernel.observed or {})
    for name in series:
        holds_counts = split_key(name)[1] in ("", gaps_key(""))
        if holds_counts:
            series[name] = series[name] * 1.001
    points = {name: np.array([value]) for name, value in point.items()}
    return float(replace(kernel, observed=series).at(points).error.min())


def _agree(errors: Floats, exact: Floats, likelihood: bool, negligible: float) -> bool:
    """Whether `errors` picks a point that is about the best, and gives it about its true error."""
    best = errors.argmin()
    if not np.isfinite(exact[best]):
        return False
    typical = float(np.median(exact[np.isfinite(exact)]))
    slack = max(_MATTERS * exact.min(), _FLOOR * typical, negligible)
    if likelihood:  # its differences count, and the lattice's best may be far from the peak
        fifth_best = np.sort(exact)[:5][-1]
        slack = max(0.5, _MATTERS * float(fifth_best - exact.min()))
    misjudged = abs(errors[best] - exact[best])
    regret = exact[best] - exact.min()
    return bool(max(misjudged, 2 * regret) <= slack + 1e-20)


def _why_invalid(kernel: Kernel) -> str:
    lattice = kernel.lattice
    study = kernel.study
    unfiltered = Kernel(study, kernel.region)
    sample = lattice.points(np.random.default_rng(0).integers(0, lattice.size, _SAMPLE))
    reasons: Counter[str] = Counter()
    for batch in batches(study, sample, study.horizon):
        left = np.ones(len(next(iter(batch.values()))), dtype=bool)
        for reason, passed in _checks(kernel, batch, unfiltered.trace(batch, study.horizon)):
            reasons[reason] += int((left & np.logical_not(passed)).sum())
            left &= passed
    usual = [text for text, count in reasons.most_common(2) if count >= reasons.total() / 5 > 0]
    otherwise = "the error overflows"
    if study.particles:
        otherwise = (
            "no particle could have given one of the reports (raise `runs`, or add a little to "
            "an observable that can be 0)"
        )
    return f"At most of them, {'; at others, '.join(usual) or otherwise}."


def _checks(
    kernel: Kernel, points: dict[str, Floats], path: Namespace
) -> Iterator[tuple[str, Any]]:
    study = kernel.study
    curves = {text: over_time(study, path, text) for text in validity.needed(study)}
    end = {name: path[name][-1] for name in study.model.state}
    horizon = kernel.end(end | {name: path[name] for name in study.all_cells})
    if study.stochastic:
        yield from rate_checks(kernel, points, path)
    # One epidemic that cannot have given the reports says nothing of a filter's other particles.
    scored = {} if study.particles else kernel.targets
    yield from validity.checks(study, scored, curves, lowest(study, path), horizon)
    if study.particles:
        yield from validity.data_checks(study, kernel.targets, curves, horizon["N"])
