"""Posteriors of 10 to 69 unknowns beside NumPyro's NUTS, and how a gradient scales."""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from benchmarks import large_studies
from benchmarks.measure import episweep, in_turn, line, one_core, run, seconds
from benchmarks.studies import fresh_run, scratch
from episweep import load_study, posterior
from episweep.inference.density.posterior import Density, Lockstep
from episweep.inference.samplers.convergence import bulk_draws
from episweep.kernels.kernel import Kernel

HERE = Path(__file__).resolve().parent
MOST_APART = 0.25  # in posterior sds; NumPyro's few hundred effective draws alone give about 0.15


def ours(study):
    cache = {"EPISWEEP_KERNEL_CACHE": tempfile.mkdtemp(dir=".")}
    return fresh_run(study, **cache)[0] + episweep("posterior", "s.zarr", **cache)[0]


def beside_numpyro(name, data, own_time):
    """Set the posterior in `s.zarr`, which took `own_time`, beside NumPyro's."""
    their_time = run(sys.executable, HERE / "peers/nuts.py", name, data, "n")[0]
    table, theirs = posterior("s.zarr"), dict(np.load("n.npz"))
    single = table.drop_duplicates("name").set_index("name")
    # Only what both report: not NumPyro's non-centred deviations.
    reported = [x for key, x in theirs.items() if key in {n.split("[")[0] for n in table.name}]
    fewest = min(bulk_draws(x) for own in reported for x in np.atleast_3d(own).transpose(2, 0, 1))
    rate = table.effective_draws.min() / own_time
    line(f"episweep: {own_time:.0f} s, {table.divergences[0]} divergences", rate, "/s", 1)
    label = f"NumPyro: {their_time:.0f} s, {theirs['diverging'].sum()} divergences"
    line(label, fewest / their_time, "/s", rate * their_time / fewest, "aim: 10, at least 4")
    apart = max(
        abs(x.mean() - single["mean"][key]) / single.sd[key]
        for key, x in theirs.items()
        if x.ndim == 2 and key in single.index
    )
    line("greatest difference of the means", apart, "sd", aim=f"at most {MOST_APART}")
    if apart > MOST_APART or not table.converged.all():
        sys.exit(f"The two posteriors of {name} are not alike, so their times do not compare.")


def gradient_of(example, days, regions):
    study = yaml.safe_load((HERE.parent / "examples" / example).read_text())
    study = {key: x for key, x in study.items() if key not in ("fit_until", "populations")}
    towns = [{"code": f"R{i}", "population": 10**7} for i in range(regions)]
    study = load_study(study | {"horizon": days, "regions": towns})
    counts = {name: np.arange(days + 1.0) * 9 for name in study.fitted}
    density = Density([Kernel(study.only(x), x, counts) for x in study.regions])
    z = density.draw_prior(np.random.default_rng(0), 32).T.copy()
    z[len(density.unknowns.priors) :] /= 10  # a walk of 290 weeks stays in sane bounds
    return partial(Lockstep(density, 32).gradient, z)


def scaling():
    for label, example, small, large in (
        ("29 weeks and 290", "flu-season.yaml", (203, 1), (2030, 1)),
        ("21 regions and 210", "italy-together.yaml", (98, 21), (98, 210)),
    ):
        calls = {size: partial(seconds, gradient_of(example, *size)) for size in (small, large)}
        times = in_turn(calls, 41)
        line(label, 1e6 * times[large], "µs", times[large] / times[small], "aim: at most 12")


def main():
    print("The posterior's gradient for 32 chains, at ten times the size")
    with one_core():
        scaling()
    with scratch():
        folder = Path(os.environ.get("EPISWEEP_DATA_DIR", "."))
        if not all((folder / file).is_file() for file in large_studies.DATA.values()):
            print("Large posteriors: skipped, as EPISWEEP_DATA_DIR lacks their data")
            return
        for name in large_studies.DATA:
            print(
                f"Effective draws a second of the worst quantity of {name}, {os.cpu_count()} cores"
            )
            own_time = ours(large_studies.write(name, folder))
            beside_numpyro(name, folder / large_studies.DATA[name], own_time)
