"""The kernels on one core, beside C, NumPy, JAX, xyzpy and SciPy. All answers are checked."""

from functools import partial

import numpy as np

from benchmarks.measure import in_turn, line, one_core, seconds
from benchmarks.peak import share_of_peak
from benchmarks.peers import c as c_peer
from benchmarks.peers import sweeps as peers
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric import reference
from episweep.kernels.workspace import Workspace
from episweep.storage.layout import RegionLayout
from episweep.study.loading import load_study, revise
from episweep.study.space.lattice import box_shape


class Case:
    """A built-in study's first region, on made-up counts: the speed does not depend on them."""

    def __init__(self, name, cut=(), **changes):
        self.study = revise(load_study(name), **changes)
        self.region = self.study.regions[0]
        self.window = self.study.window(self.region)
        counts = np.round(1.3 ** np.linspace(8, 36, self.window.stop))
        self.observed = dict.fromkeys(self.study.fitted, counts)
        self.kernel = Kernel(self.study, self.region, self.observed)
        self.space = Workspace()
        self.lattice = self.kernel.lattice
        layout = RegionLayout.plan(self.study, self.region, self.kernel.system, "", self.observed)
        sharding = layout.sharding
        whole = (*cut, *self.lattice.full_box[len(cut) :])
        self.boxes = [whole] if cut else [sharding.box(i) for i in range(sharding.count)]
        self.size = int(np.prod(box_shape(whole)))
        block = self.kernel.sweep(whole).error
        outer = {
            n: x
            for n, x in self.lattice.grid(whole).items()
            if n in self.lattice.axes and n != "tau"
        }
        self.points = dict(
            zip(outer, map(np.ravel, np.broadcast_arrays(*outer.values())), strict=True)
        )
        self.answer = (
            np.moveaxis(block, -1, 0).reshape(block.shape[-1], -1)
            if self.kernel.inner
            else block.ravel()
        )

    def ours(self):
        for box in self.boxes:
            self.kernel.sweep(box, space=self.space)

    def in_blocks(self, function, size, limit=None):
        count = min(limit or np.inf, self.answer.shape[-1])
        parts = [
            np.asarray(function({n: x[i : i + size] for n, x in self.points.items()})[0])
            for i in range(0, count, size)
        ]
        return np.concatenate(parts, axis=-1)

    def fastest(self, functions, sizes):
        """A peer's best form and block size, tried on a sample. Its answer is checked."""
        trials = []
        for function in functions:
            for size in sizes:
                limit = max(sizes[-1], self.answer.shape[-1] // 20)
                work = partial(self.in_blocks, function, size, limit)
                done = work().shape[-1]
                trials.append((min(seconds(work), seconds(work)) / done, function, size))
        _, function, size = min(trials, key=lambda trial: trial[0])
        agree(self.in_blocks(function, size), self.answer)
        return partial(self.in_blocks, function, size)


def agree(found, expected, rtol=1e-6):
    valid = np.isfinite(expected)
    assert valid.mean() > 0.9
    np.testing.assert_allclose(np.asarray(found)[valid], expected[valid], rtol=rtol)


def compare(title, case, others, aims, rounds=3):
    print(f"{title}: {case.size:,} points, one core")
    contenders = {"episweep": case.ours, **others}
    times = in_turn({name: partial(seconds, work) for name, work in contenders.items()}, rounds)
    for name, time in times.items():
        line(name, time, ratio=time / times["episweep"], aim=aims.get(name, ""))
    return times


def seir_arguments(case):
    return case.lattice.axes["tau"], case.observed["deaths"], case.region.population


def seir_numpy(case):
    arguments = seir_arguments(case)
    return case.fastest(
        [lambda p: peers.seir_numpy(p, *arguments)], [1050, 2100, 4200, 10500, 21000]
    )


def seir_numpy_plain(case):
    arguments = seir_arguments(case)
    work = partial(peers.seir_numpy_plain, case.points, *arguments)
    agree(work()[0], case.answer)
    return work


def seir_c(case):
    """With the fastest number of vectors in flight, in blocks as large as the kernel's."""
    arguments, block = seir_arguments(case), case.answer.shape[-1] // len(case.boxes)
    forms = {n: c_peer.seir_c(case.points, *arguments, n, block) for n in range(2, 7)}
    times = in_turn({n: partial(seconds, form) for n, form in forms.items()})
    fastest, parts = forms[min(times, key=times.get)], []
    fastest(lambda errors: parts.append(errors.copy()))
    agree(np.hstack(parts), case.answer)
    return fastest


def seir():
    case = Case("spain-2020")
    arguments = seir_arguments(case)
    values = [{**case.lattice.grid(box), "N": case.region.population} for box in case.boxes]
    agree(
        reference.errors(case.study, values[0], case.kernel.targets)[0],
        case.kernel.sweep(case.boxes[0]).error,
    )
    others = {
        "NumPy reference (the tests')": lambda: [
            reference.errors(case.study, v, case.kernel.targets) for v in values
        ],
        "NumPy, plain": seir_numpy_plain(case),
        "NumPy, tuned": seir_numpy(case),
        "JAX, plain": case.fastest([peers.seir_jax_plain(*arguments)], [525, 1050, 4200, 21000]),
        "JAX, tuned": case.fastest(
            [peers.seir_jax(*arguments, u) for u in (1, 2, 4)], [525, 1050, 4200, 21000]
        ),
    }
    aims = {"NumPy reference (the tests')": "aim: 30", "JAX, tuned": "aim: 3"}
    times = compare("seir", case, others, aims, 5)
    share_of_peak(case)
    if c_peer.has_compiler():
        limit = "C by hand, without validity checks"
        compare("seir", case, {limit: seir_c(case)}, {limit: "aim: 0.91, which is 1 / 1.1"}, 41)
    for name, time in {
        "xyzpy": _xyzpy(case),
        "SciPy solve_ivp (adaptive RK45)": _solve_ivp(case),
    }.items():
        line(f"{name}, scaled from a sample", time, ratio=time / times["episweep"])


def _xyzpy(case):
    import xyzpy

    box = (slice(3, 4), slice(2, 4), slice(0, 15), slice(0, 100, 10), slice(0, 10), slice(0, 10))
    axes = {
        n: x[part].tolist() for (n, x), part in zip(case.lattice.axes.items(), box, strict=True)
    }
    given = {"observed": case.observed["deaths"].tolist(), "population": case.region.population}
    work = partial(
        xyzpy.combo_runner_to_ds,
        peers.seir_point,
        axes,
        ["error", "projected"],
        resources=given,
        verbosity=0,
    )
    errors = work().error.values
    agree(errors, case.kernel.sweep(case.lattice.full_box).error[box])
    return seconds(work) * case.size / errors.size


def _solve_ivp(case):
    taus, names = case.lattice.axes["tau"], list(case.points)
    sample = {n: x[::3673] for n, x in case.points.items()}

    def work():
        rest = seir_arguments(case)
        return np.array(
            [
                peers.seir_solve_ivp(*(sample[n][i] for n in names), *rest)
                for i in range(len(sample["R0"]))
            ]
        )

    # It solves the equations and not their Euler scheme, so it is checked against RK4.
    exact = Kernel(
        revise(case.study, solver={"method": "rk4", "step": 0.05}), case.region, case.observed
    )
    errors = work()
    agree(errors[:, 0], exact.at(sample | {"tau": taus[0], "t_alpha": 7.0}).error, rtol=0.01)
    return seconds(work) * case.size / errors.size


def against_jax(title, case, forms, sizes):
    peers_ = [form(case.lattice.fixed, case.observed, case.region.population) for form in forms]
    compare(title, case, {"JAX, tuned": case.fastest(peers_, sizes)}, {"JAX, tuned": "aim: 3"})
    share_of_peak(case)


def seiqrdc():
    case = Case("spain-confinement", [slice(2, 3), slice(2, 5)])
    against_jax("seiqrdc", case, [peers.seiqrdc_jax], [216, 864, 3888, 23328])


def seir_vital():
    case = Case("buenos-aires-2020", [slice(2, 3), slice(2, 3)])
    forms = [partial(peers.seir_vital_jax, unroll=u) for u in (1, 2)]
    against_jax("seir-vital", case, forms, [64, 208, 448, 832])


def simple_case(model, t_alpha=None, **ranges):
    """No built-in study uses this model: 60 days are fitted, and 200 integrated."""
    ranges |= {"R0": (1.2, 3, 10), "t_I": (3, 6, 4), "I0": (10, 1000, 16)}
    axes = {name: {"from": a, "to": b, "points": n} for name, (a, b, n) in ranges.items()}
    study = {"name": model, "model": model, "data": {"path": "unread.csv"}, "horizon": 200}
    study |= {"start": "2020-03-01", "fit_until": "2020-04-30"}
    study |= {"loss": {"name": "least-squares", "observables": ["cases"]}}
    study |= {"parameters": axes | ({"t_alpha": t_alpha} if t_alpha else {})}
    return Case(study | {"regions": [{"code": "A", "population": 5e6}]})


def sir():
    case = simple_case("sir", t_alpha=20, alpha=(0.2, 1, 160))
    against_jax("sir", case, [peers.sir_jax], [256, 1024, 4096, 20480])


def sirs():
    case = simple_case("sirs", seasonality=(0, 0.5, 10), t_peak=(0, 150, 16))
    against_jax("sirs", case, [peers.sirs_jax], [256, 1024, 4096, 20480])


def cir():
    case = Case("spain-cir", [slice(8, 9)])
    arguments = (case.lattice.fixed, case.observed, case.study, case.window)
    peer = case.fastest([lambda p: peers.cir_numpy(p, *arguments)], [256, 512, 1024, 2048, 4096])
    compare("cir", case, {"NumPy with BLAS": peer}, {"NumPy with BLAS": "aim: 10"})


def main():
    with one_core():
        for benchmark in (seir, seiqrdc, seir_vital, sir, sirs, cir):
            benchmark()
