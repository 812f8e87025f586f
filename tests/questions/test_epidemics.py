"""Independent epidemics: the chain, its random numbers, and the questions over `run`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import InputError
from tests.studies.chance import ill, kernel_of, outbreak, ward
from tests.support import chunks, cli, cli_rows, write

# From the whole distribution of the chain: the mean size, its sd, P(size = 1) and P(size >= 10).
EXACT = np.array(
    [
        [3.5654, 4.995, 0.5330, 0.1000],
        [13.1801, 15.236, 0.3681, 0.3891],
        [33.9818, 20.758, 0.2092, 0.7138],
    ]
)
RUNS = 20_000


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return episweep.run(outbreak(runs=RUNS, shard_points=7000), tmp_path_factory.mktemp("runs"))


def test_final_sizes_and_their_monte_carlo_errors():
    results = episweep.run(outbreak(stochastic={"runs": RUNS, "discrete": True}))
    sizes = results.query(outcome="size", by="R0")
    np.testing.assert_allclose(sizes.mean_se, EXACT[:, 1] / RUNS**0.5, rtol=0.05)
    assert np.all(abs(sizes["mean"] - EXACT[:, 0]) < 4 * sizes.mean_se)
    assert "chance" not in sizes
    for where, exact in (("size == 1", EXACT[:, 2]), ("size >= 10", EXACT[:, 3])):
        found = results.query(outcome="size", by="R0", where=where)
        np.testing.assert_allclose(found.chance_se, (exact * (1 - exact) / RUNS) ** 0.5, rtol=0.05)
        assert np.all(abs(found.chance - exact) < 4 * found.chance_se)


def test_a_condition_on_parameters_says_among_which_epidemics(results):
    size = results["ward"]["size"]
    assert size.dims == ("R0", "run")
    found = results.query(outcome="size", where="size >= 10 and R0 == 1.5", quantiles=[0.5]).iloc[0]
    own = size.sel(R0=1.5).values
    assert found.chance == np.mean(own >= 10)
    assert found["q0.5"] == np.median(own[own >= 10])
    assert results.query(where="R0 == 1.5").chance[0] == 1
    never = results.query(where="size > 50").iloc[0]
    assert (never.chance, never.chance_se) == (0, 1 / (3 * RUNS))


def test_the_runs_of_one_sample_do_not_count_as_independent():
    drawn = outbreak(runs=200, parameters={"R0": "lognormal(0, 1.5)"}, samples=16, horizon=40)
    results = episweep.run(drawn)
    means = results["ward"]["size"].mean("run").values
    assert results.query(outcome="size").mean_se[0] == pytest.approx(means.std(ddof=1) / 4, 1e-5)
    assert len(results.points().groupby(["sample", "run"])) == 3200


def test_the_runs_of_one_sample_do_not_shrink_a_scenarios_error():
    """Without transmission, each epidemic loses all but its first case."""
    drawn = outbreak(runs=200, parameters={"R0": "lognormal(0, 1.5)"}, samples=16, horizon=60)
    results = episweep.run(drawn)
    averted = results["ward"]["size"].mean("run").values - 1
    row = results.scenarios(multiply={"R0": 0}, outcome="size").iloc[1]
    assert row.change_mean == pytest.approx(-averted.mean(), rel=0.1)
    assert row.change_se == pytest.approx(averted.std(ddof=1) / 4, rel=0.15)


def test_a_parameter_that_only_observes_does_not_repeat_epidemics():
    model = {"parameters": ["R0", "rho"], "observe": {"cases": "rho * (N - S)"}}
    study = outbreak(model, runs=50, parameters={"R0": 3, "rho": [0.5, 1]}, horizon=30)
    results = episweep.run(study)
    sizes = results["ward"]["size"]
    assert not np.array_equal(sizes[0], sizes[1])
    assert list(results.points(where="run == 3")["size"]) == list(sizes.values[:, 3])


def test_copies_of_an_epidemic_do_not_shrink_a_scenarios_error(caplog):
    outcomes = {"big": {"first_day": "cases > 20"}}
    results = episweep.run(outbreak({"outcomes": outcomes}, runs=30, horizon=60))
    less = {"less": {"from": 2, "multiply": {"R0": 0.5}}}
    unsure = {"unsure": {"from": 2, "multiply": {"R0": "uniform(0.4, 0.6)"}}}
    alone, beside = (results.scenarios(file=x).change_se[1] for x in (less, less | unsure))
    assert beside == pytest.approx(alone)
    assert "no effect" not in caplog.text
    results.scenarios(file=less, outcome="big")
    assert re.search(r"big is undefined at \d+ of 90 points in 'less'", caplog.text)


@pytest.mark.parametrize(
    ("births", "refused"), [("moving @ I", True), ("2 * (moving @ I)", False), ("I", False)]
)
def test_a_move_with_two_halves_is_refused_and_a_branching_process_is_not(births, refused, caplog):
    model = {
        "strata": {"place": ["a", "b"]},
        "compartments": {"I": ["place"]},
        "inputs": {"moving": ["place", "place"]},
        "initial": {"I": 0.4},
        "transitions": [{"to": "I", "rate": births}, {"from": "I", "rate": "I"}],
        "observe": {"cases": "sum(I)"},
        "outcomes": {},
    }
    study = outbreak(model, inputs={"moving": [[0, 1], [1, 0]]}, parameters={"R0": 1}, horizon=2)
    if refused:
        with pytest.raises(InputError, match="are one move"):
            episweep.run(study)
    else:
        episweep.simulate(study)
        assert "in each stratum starts I at 0, where the model says 0.8" in caplog.text


def test_simulate_gives_the_stores_own_epidemics(results):
    rows = pd.DataFrame(cli_rows("simulate", write(outbreak()), "--set", "R0=3", "--runs", 40))
    ends = rows[rows.day == "200"]
    assert list(ends.run) == list(map(str, range(40)))
    np.testing.assert_array_equal(ends.cases.astype(int), results["ward"]["size"].sel(R0=3)[:40])
    with pytest.raises(InputError, match="all runs are alike"):
        episweep.simulate(outbreak(stochastic=None), {"R0": 3}, runs=2)


def test_every_kernel_draws_the_same_large_numbers():
    kernel = kernel_of(outbreak(runs=200, horizon=80, regions=[{"code": "A", "population": 10**9}]))
    points = kernel.lattice.points(np.arange(kernel.lattice.size))
    swept = kernel.sweep(kernel.lattice.full_box).finals["R"].ravel()
    assert swept.max() > 1e8
    np.testing.assert_array_equal(kernel.at(points).finals["R"], swept)
    np.testing.assert_array_equal(kernel.trace(points, 80)["R"][-1], swept)


def test_workers_shards_and_a_resume_change_nothing():
    regions = [{"code": x, "population": 50} for x in "AB"]
    study = outbreak(runs=300, regions=regions, shard_points=101, horizon=40)
    first = episweep.run(study, "first", workers=2)
    other = episweep.run(
        study | {"shard_points": 900, "regions": regions[::-1]}, "other", workers=1
    )
    xr.testing.assert_equal(first["A"], other["A"])
    assert not first["A"]["size"].equals(first["B"]["size"])

    before = chunks("first")
    next(x for x in Path("first/regions/A/size/c").rglob("*") if x.is_file()).unlink()
    episweep.run(study, "first")
    assert chunks("first") == before
    with pytest.raises(InputError, match="seed"):
        episweep.run(study | {"seed": 1}, "first")
    assert not episweep.run(study | {"seed": 1}, "seed")["A"]["size"].equals(first["A"]["size"])


def test_the_width_of_the_lanes_changes_nothing():
    """With draws by rejection, and a filter whose particles fill no whole group."""
    for study, data in ((outbreak(runs=37), None), (ward(runs=37), ill())):
        study["regions"][0]["population"] = 5000
        usual, wide = kernel_of(study, data), kernel_of(study, data)
        wide.__dict__["width"] = wide.__dict__["box_width"] = usual.width * 2
        first, second = (x.sweep(x.lattice.full_box) for x in (usual, wide))
        np.testing.assert_array_equal(first.error, second.error)
        np.testing.assert_array_equal(first.finals["R"], second.finals["R"])


def test_scenarios_share_the_baselines_random_numbers(results):
    table = results.scenarios(
        multiply={"R0": [1, 0.9]}, start=4, where="R0 == 3", sample=2000, output="paths.nc"
    )
    same, less = table.iloc[1], table.iloc[2]
    assert same.change_min == same.change_max == 0
    cases = xr.load_dataset("paths.nc").cases
    np.testing.assert_array_equal(cases[2, :, :4], cases[0, :, :4])
    changes = (cases[2, :, -1] - cases[0, :, -1]).values
    assert less.change_mean == pytest.approx(changes.mean())
    assert less.change_mean < -3 * less.change_se
    assert changes.std() < 0.5 * 2**0.5 * EXACT[2, 1]  # that of two independent epidemics


STRUCTURED = {
    "strata": {"age": ["young", "old"], "kind": ["mild", "severe"]},
    "compartments": {"S": ["age"], "I": ["age", "kind"], "R": [], "C": ["kind"], "V": []},
    "inputs": {"share": ["kind"], "contact": ["t"]},
    "initial": {"S": "N / 2", "I": "N / 1000", "R": 0, "C": 0, "V": 0},
    "let": {"force": "contact * R0 / 4 * sum(I) / N * (0.5 if t >= 5.25 else 1)"},
    "transitions": [
        {"from": "S", "to": "I", "rate": "share * force * S", "tally": "C"},
        {"from": "S[young]", "to": "S[old]", "rate": "0.3 * S[young]"},
        {"from": "S[old]", "to": "V", "rate": "min(N / 100, S[old])"},
        {"from": "I", "to": "R", "rate": "I / 4"},
        {"to": "S", "rate": "N / 100"},
    ],
    "events": [{"at": 3.1, "from": "S[old]", "to": "V", "amount": "N / 10 + 0.4"}],
    "observe": {"cases": "sum(C)"},
    "outcomes": {},
}


def limit_of_the_scheme(days):
    """`STRUCTURED` in shares of the population, with each draw replaced by its mean."""
    S, I, R, C, V = np.full(2, 0.5), np.full((2, 2), 1e-3), 0, np.zeros(2), 0  # noqa: E741
    times = sorted({*np.arange(0, days + 0.1, 0.5), 3.1, 5.25})
    for now, h in zip(times, np.diff(times), strict=False):
        if now == 3.1:
            S, V = S - [0, 0.1], V + 0.1
        force = (1 if now < 7 else 0.8) * 3 / 4 * I.sum() * (0.5 if now >= 5.25 else 1)
        hazards = np.array([[0.7, 0.3, 0], [0.7, 0.3, 0]]) * force
        hazards[:, 2] = 0.3, min(0.01, S[1]) / S[1]
        total = hazards.sum(axis=1, keepdims=True)
        moved = S[:, None] * -np.expm1(-h * total) * hazards / total
        recovered = I * -np.expm1(-h / 4)
        S = S - moved.sum(axis=1) + [0, moved[0, 2]] + h / 100
        I, R = I + moved[:, :2] - recovered, R + recovered.sum()  # noqa: E741
        C, V = C + moved[:, :2].sum(axis=0), V + moved[1, 2]
    return {"S": S, "I": I, "R": R, "C": C, "V": V}


def test_a_large_population_follows_the_limit_of_the_same_scheme():
    inputs = {"share": {"mild": 0.7, "severe": 0.3}, "contact": {0: 1, 8: 0.8}}
    regions = [{"code": "A", "population": 10**8}]
    study = outbreak(
        STRUCTURED, 64, horizon=12, inputs=inputs, regions=regions, parameters={"R0": 3}
    )
    kernel = kernel_of(study | {"stochastic": {"runs": 64, "discrete": True}})
    finals = kernel.sweep(kernel.lattice.full_box).finals
    for name, share in limit_of_the_scheme(12).items():
        assert np.all(finals[name] % 1 == 0)
        np.testing.assert_allclose(finals[name].mean(axis=0), 1e8 * share, rtol=1e-3)
        assert np.all(finals[name].std(axis=0) > 0)
    assert abs(np.corrcoef(finals["S"][:, 0], finals["I"][:, 1, 1])[0, 1]) < 0.9


def test_a_tally_counts_those_who_move_and_a_counter_gets_a_warning(caplog):
    study = outbreak({"compartments": list("SIRC"), "stages": {"I": 2}})
    study["model"]["initial"] |= {"I": 0.9, "C": 0}
    infection, recovery = study["model"]["transitions"]
    recovery["tally"] = "C"
    table = episweep.simulate(study, {"R0": 3}, runs=20, days=30)
    assert table.C.equals(table.R)
    assert table.C.max() > 10
    assert (table.S + table.I + table.R == 50).all()
    assert not caplog.messages

    del recovery["tally"]
    study["model"]["transitions"].append({"to": "C", "rate": f"0.5 * {infection['rate']}"})
    episweep.simulate(study, {"R0": 3}, days=1)
    assert "add `tally: C`" in caplog.text


@pytest.mark.parametrize(
    ("tally", "message"), [("X", "no compartment"), ("I", "people are in I"), ("C", "stratum age")]
)
def test_a_mistaken_tally(tally, message):
    compartments = {"S": [], "I": [], "R": [], "C": ["age"]}
    study = outbreak({"strata": {"age": ["a", "b"]}, "compartments": compartments})
    study["model"]["initial"]["C"] = 0
    study["model"]["transitions"][0]["tally"] = tally
    with pytest.raises(InputError, match=message):
        episweep.load_study(study)


def with_a_transition(source, rate, **changes):
    study = outbreak(runs=50, horizon=20, **changes)
    study["model"]["transitions"].append({"from": source, "to": "R", "rate": rate})
    return study


def test_a_negative_rate_is_refused_unless_a_constraint_rules_it_out():
    study = with_a_transition("S", "(2 - R0) * S / 100")
    for ask in (lambda: episweep.run(study), lambda: episweep.simulate(study, {"R0": 3})):
        with pytest.raises(InputError, match=r"rate from S to R \(`.*`\) turns negative"):
            ask()
    assert episweep.run(study | {"constraints": "R0 < 2"}).query()["count"][0] == 100


def test_nobody_leaves_an_empty_compartment(caplog):
    table = episweep.simulate(with_a_transition("S", "10"), {"R0": 3}, runs=50)
    assert "stays positive when S is empty" in caplog.text
    assert table.S.min() == table.query("day == 20").S.max() == 0
    assert (table.S + table.I + table.R == 50).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solver": "rk4"}, "takes its place"),
        ({"stochastic": {"step": 0.3, "discrete": True}}, "does not divide a day"),
        ({"stochastic": {"runs": 0}}, "runs"),
        ({"model": outbreak({"outcomes": {"run": {"peak": "I"}}})["model"]}, "name 'run'"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        episweep.load_study(outbreak() | changes)


def test_the_report_shows_single_epidemics_and_the_distribution(results):
    page = episweep.write_report(results, "report.html").read_text()
    assert len(re.findall(r"<figcaption>I in 30 single epidemics\. For R0", page)) == 3
    assert len(re.findall(r"<figcaption>The distribution of size, in 20,000 ", page)) == 3
    assert "at 3 combinations" in page
    assert "each gave 20,000 epidemics" in page


def test_regions_are_added_run_by_run():
    regions = [{"code": x, "population": 50} for x in "AB"]
    results = episweep.run(outbreak(runs=500, regions=regions, horizon=40))
    total = results["A"].projected + results["B"].projected
    assert results.aggregate(quantiles=[0.3])["q0.3"].iloc[-1] == float(total.quantile(0.3))


@pytest.fixture(scope="module")
def abc(tmp_path_factory):
    study = ward(runs=3000, loss="least-squares", epsilons=[3], priors={})
    return episweep.run(study, tmp_path_factory.mktemp("abc"), data=ill())


def test_with_another_loss_each_epidemic_has_its_error(abc):
    best = abc.best().iloc[0]
    table = episweep.simulate(abc.study, {"beta": best.beta}, runs=best.run + 1, days=12)
    assert best.error == pytest.approx(np.mean((table.ill.values[-12:] - ill().ill) ** 2), 1e-6)

    accepted = abc["ward"].error < 3
    np.testing.assert_array_equal(abc.profile("beta")["count"], accepted.sum("run"))
    assert abc.bands(name="ill").accepted[0] == len(abc.points()) == accepted.sum() > 20
    assert abc.bands(name="ill")["mean"].iloc[-1] == pytest.approx(abc.query()["mean"][0])
    assert abc.scenarios(multiply={"beta": 0.5}).points[0] == accepted.sum()
    assert "single epidemics" in episweep.write_report(abc, "abc.html").read_text()


def test_keep_holds_the_same_epidemics(abc):
    kept = episweep.run(abc.study, "kept", data=ill(), keep="3x")
    pd.testing.assert_frame_equal(kept.points("2x"), abc.points("2x"))


@pytest.mark.parametrize(
    "command", ["refine", "intervals", "identify", "sensitivity", "drift", "joint --shared beta"]
)
def test_what_needs_an_exact_error_is_refused_by_name(abc, command):
    name, *flags = command.split()
    assert f"`{name}` cannot take a stochastic" in cli(name, abc.location, *flags, expect=2).stderr
