"""Which results in a store of an earlier release have since been found wrong."""

from collections.abc import Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.distances import definition
from episweep.kernels.numeric.accruals import with_accruals
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.symbolic.graph import ZERO, apply
from episweep.kernels.symbolic.solvers import scheme
from episweep.kernels.symbolic.switches import conditions, held_at, plain_time
from episweep.regions.files.vocabulary import ratio_in
from episweep.regions.totals import find_totals
from episweep.storage.manifest import Manifest
from episweep.storage.shards import Shards
from episweep.study.regions import Region, population_of
from episweep.study.schema import Study

UNKNOWN_AS_ZERO = "unknown counts were fitted as zeros"


def corrections(manifest: Manifest, code: str) -> list[str]:
    """Say what was wrong with the way that this region's errors were computed."""
    layout = manifest.layouts[code]
    faults = []
    study = layout.study
    if layout.region.sum_of and "ratios" not in manifest.data and any(map(ratio_in, study.fitted)):
        faults.append("`sum_of` added up rates")
    if manifest.format_version < 4 and with_accruals(study) is not study:
        faults.append("a factor that changes in time rescaled the past of a running total")
    if manifest.format_version > 1:
        if manifest.revision < 1 and _has_nested_switch(Kernel(study, layout.region)):
            faults.append("a switch whose time depends on another switch was missed")
        return faults
    if any("is blank on" in note or "are taken as 0" in note for note in manifest.notes[code]):
        faults.append(UNKNOWN_AS_ZERO)
    if Kernel(study, layout.region).alignment == "instant":
        faults.append("a switch inside a step was moved to the step's edge")
    means = (
        n
        for n in study.fitted
        if definition(study.loss, n).of_means and study.loss.of_new_counts(n)
    )
    if any(_can_fall(study, layout.region, name) for name in means):
        faults.append("a negative mean could pass for a good fit")
    return faults


def totals_in(manifest: Manifest, regions: Sequence[Shards]) -> list[str]:
    """Reading the data finds them. For an earlier release, the store's own series must serve."""
    study = manifest.study
    if manifest.data["totals"] or manifest.revision >= 1:
        return list(manifest.data["totals"])
    plain = [region for region in study.regions if not (region.whole or region.sum_of)]
    if manifest.format_version > 1 and (study.simulated or len(plain) < 4):
        return []  # it missed only totals on several levels
    name = next(iter(study.fitted))
    days = min(study.window(region).stop for region in study.regions)
    stored = [shards for shards in regions if shards.layout.region in plain]
    return find_totals(plain, {x.layout.region.code: x.observed(name)[:days] for x in stored})


def _has_nested_switch(kernel: Kernel) -> bool:
    """Find a switch like `t >= (a if t >= b else c)`, where every switch is at a day's end."""
    system = kernel.system
    nudged = bool(scheme(kernel.study.scheme).nudge)
    for condition in conditions(system.rates, system.moving):
        sides = held_at(condition.args, system.moving, ZERO)
        is_nested = sides != list(condition.args)
        if is_nested and plain_time(apply(condition.op, *sides), system.moving, nudged):
            return kernel.alignment == "day"
    return False


def _can_fall(study: Study, region: Region, name: str) -> bool:
    """Say whether a transition, or time alone, lowers the observable at a sample of states."""
    rng = np.random.default_rng(0)
    lattice = study.lattice(region)
    people = population_of(region)
    values = lattice.points(rng.integers(0, lattice.size, 200))
    values |= {n: rng.uniform(0, people / len(study.model.state), 200) for n in study.model.state}
    values["t"] = rng.uniform(0, study.horizon, 200)

    def after(**moved: float) -> Floats:
        changed = {n: values[n] + amount for n, amount in moved.items()}
        return np.asarray(Namespace(study.model, {**values, **changed, "N": people})[name])

    moves = [{"t": 1.0}, *({delay: 1.0} for delay in study.model.delays)]
    for flow in study.model.transitions:
        moves.append({n: sign for n, sign in ((flow.source, -1.0), (flow.target, 1.0)) if n})
    before = after()
    lowest_unchanged = before - 1e-12 * np.abs(before)
    return any(np.any(after(**move) < lowest_unchanged) for move in moves)
