"""Answers that need two features to agree. Each study of `tests/cases` has its right value here."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep import InputError
from episweep.questions.finer import write_study
from episweep.storage import analyses, manifest
from tests.studies.likelihoods import LINE, line
from tests.support import case, counting_study, march, sir_study

pytestmark = pytest.mark.slow


def test_a_scenario_moves_a_switch(caplog):
    dates = ["2025-02-05", "2025-02-10", "2025-02-17"]
    table = episweep.run(case("scenario-date", solver={"step": 0.5})).scenarios(
        values={"t_alpha": dates}
    )
    assert table.cases.round().tolist() == [108_142, 47_164, 108_142, 271_599]
    assert "no effect" not in caplog.text


def test_a_change_that_a_switch_holds_back_is_named(caplog):
    results = episweep.run(case("scenario-date"))
    results.scenarios(multiply={"alpha": [1, 0.5]})
    assert (
        "'alpha × 0.5' has no effect on the day that it starts, and none until 2025-02-10"
        in caplog.text
    )
    caplog.clear()
    results.scenarios(multiply={"alpha": 0.5}, start="2025-02-10")
    results.scenarios(multiply={"R0": 0.5})
    assert "no effect" not in caplog.text


def test_a_parameter_inside_a_delay_changes_only_new_counts(caplog):
    study = case("scenario-delay")
    table = episweep.run(study).scenarios(multiply={"rho": 0.5})
    infections = episweep.simulate(study, {"beta": 0.6, "rho": 0.3}).C
    assert table.change[1] == pytest.approx(-0.15 * (infections[120] - infections[63]), rel=1e-3)
    assert "rescaled" not in caplog.text


@pytest.mark.parametrize(
    "ruled_out", [{"where": "t_I == 4"}, {"constraints": ["3.9 < t_I < 4.1"]}], ids=str
)
def test_keep_changes_no_verdict(ruled_out):
    study = case("keep-identify", constraints=ruled_out.get("constraints", []))
    cut, full = (
        episweep.run(study | {"keep": keep}, str(keep)).identify(where=ruled_out.get("where"))
        for keep in (study["keep"], None)
    )
    pd.testing.assert_frame_equal(cut, full)
    assert cut.set_index("parameter").verdict.t_I == "not identified"


@pytest.mark.parametrize("bounds", [{"rho": [0.0001, 1]}, None])
def test_the_finer_study_has_the_same_posterior(bounds):
    study = case("finer-prior") | {"bounds": bounds}
    if not bounds:  # an axis that is wide enough not to be extended
        study |= {"data": case("stale-r0")["data"], "fit_until": "2024-01-20"}
        study["parameters"]["rho"] = {"from": 0.001, "to": 10, "points": 41, "scale": "log"}
    results = episweep.run(study)
    finer = episweep.run(write_study(results.finer_study(), Path("finer.yaml")))
    assert finer["A"].rho.size != results["A"].rho.size
    first, second = results.posterior().iloc[0], finer.posterior().iloc[0]
    assert second["q0.5"] == pytest.approx(first["q0.5"], rel=0.05)
    assert second.log_evidence == pytest.approx(first.log_evidence, abs=0.03)


def test_regions_with_their_own_axes_keep_their_own_priors():
    axis = {"from": 1, "to": 9, "step": 0.1}
    regions = [
        {"code": "A", "population": 1000},
        {"code": "B", "population": 1000, "parameters": {"a": axis | {"to": 19}}},
    ]
    data = pd.concat([LINE.assign(region=code) for code in "AB"])
    finer = episweep.run(line("a", {"a": axis}, regions=regions), data=data).finer_study()
    axes = [finer.lattice(region).axes["a"] for region in finer.regions]
    assert [(x[0], x[-1]) for x in axes] == [(1, 9), (1, 19)]
    assert all(3 < x[1] < x[-2] < 5 for x in axes)


@pytest.mark.parametrize("counts", ["new", "total"])
def test_predictive_bands_have_a_row_for_each_period(counts):
    study = case("predictive-blanks")
    table = pd.read_csv(study["data"]["path"])
    if counts == "total":
        known = pd.read_csv(case("stale-r0")["data"]["path"]).new_cases.cumsum()
        table = table[["date"]].assign(total_cases=known.where(table.new_cases.notna()))
    results = episweep.run(study, data=table)
    results.posterior()
    bands = results.bands(predictive=True).set_index("day")["q0.5"]
    assert list(bands.index) == list(range(bands.index[0], 120, 7))
    assert [bands[49], bands[56]] == pytest.approx([7943, 6279], rel=0.01)


@pytest.mark.parametrize("horizon", [40, 120])
def test_every_question_says_when_the_horizon_cuts_off_the_peak(horizon, caplog):
    results = episweep.run(case("peak-at-horizon", horizon=horizon))
    for ask in (
        results.posterior,
        lambda: results.query(outcome="peak"),
        lambda: results.query(outcome="peak_day"),
        lambda: results.aggregate(outcome="peak"),
        lambda: results.aggregate(outcome="peak", posterior=True),
        lambda: results.best(outcomes=True),
        lambda: results.refine(outcomes=True),
    ):
        caplog.clear()
        ask()
        assert ("the horizon" in caplog.text) == (horizon == 40)
    highs = results.intervals().set_index("name").high
    assert highs[["peak", "peak_day"]].isna().tolist() == [horizon == 40] * 2


@pytest.mark.parametrize(
    ("outcome", "added"),
    [
        ("C / size", False),
        ("1 - S / size", False),
        ("1e5 * cost * C / size", False),
        ("size - S", True),
        ("C / size * N", True),
        ("cost * C", True),
    ],
)
def test_a_share_of_an_input_is_not_added(outcome, added):
    model = {"inputs": {"size": [], "cost": []}, "outcomes": {"x": {"final": outcome}}}
    study = case("sum-of-shares", model=model, inputs={"size": 100_000, "cost": 5000})
    means = episweep.run(study).aggregate(outcome="x")["mean"]
    assert means[2] == pytest.approx(means[0] + means[1] if added else np.nan, nan_ok=True)


COUNTIES = {"a": 3, "b": 5, "c": 11, "d": 2, "e": 7, "f": 13}
STATES = {"North": "ab", "South": "cde"}


@pytest.mark.parametrize(
    "totals",
    [
        STATES | {"Land": "abcdef"},
        STATES | {"Isle": "f", "Land": "abcdef"},
        STATES | {"Main": "abcde", "Land": "abcdef"},
        STATES,
        {},
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("populations", [True, False])
def test_totals_on_several_levels_are_not_added(totals, populations):
    rng = np.random.default_rng(0)
    deaths = {code: rng.poisson(rate, 20).cumsum() for code, rate in COUNTIES.items()}
    members = {code: code for code in COUNTIES} | totals
    data = pd.concat(
        march(total_deaths=sum(deaths[x] for x in own)).assign(region=code)
        for code, own in members.items()
    )
    regions = [
        {"code": code, "population": 1000 * sum(COUNTIES[x] for x in own)}
        | {"placeholder": not populations}
        for code, own in members.items()
    ]
    study = counting_study(parameters={"rate": {"from": 1, "to": 50, "step": 0.1}}, regions=regions)
    means = episweep.run(study, data=data).aggregate("1x").set_index("region")["mean"]
    assert means["sum"] == pytest.approx(means[list(COUNTIES)].sum())


@pytest.mark.parametrize(
    ("form", "times", "expected"),
    [("values", None, 5), ("values", "periods", 6), ("path", None, 6), ("path", "instants", 5)],
)
def test_the_numbered_keys_of_an_input(form, times, expected):
    Path("open.csv").write_text("day,open\n0,0\n5,1\n")
    given = {"values": {0: 0, 5: 1}} if form == "values" else {"path": "open.csv"}
    curves = episweep.simulate(case("input-by-number", inputs={"open": given | {"times": times}}))
    assert [curves.A[10], curves.B[10]] == pytest.approx([expected, 5])


@pytest.mark.parametrize("loss", ["weighted-relative", "least-squares", "logarithmic", "poisson"])
@pytest.mark.parametrize("r0", [2.5, [2.499, 2.5, 2.501]], ids=str)
def test_a_perfect_fit_gets_no_step_warning(loss, r0, caplog):
    study = sir_study(loss=loss, parameters={"R0": r0, "t_I": 4}, fit_until="2021-03-30")
    study["data"] = {"simulate": {"truth": {"R0": 2.5}}}
    episweep.run(study)
    assert "step" not in caplog.text


def test_a_kept_r0_follows_infected(caplog):
    study = case("stale-r0")
    study["model"].pop("infected")
    results = episweep.run(study)
    before, _ = results.posterior(), results.refine()
    results = episweep.run(case("stale-r0"))
    after = results.posterior()
    assert "leaves out E" in caplog.text
    assert pytest.approx(2.4, abs=1e-3) == after.set_index("name")["mean"].R0
    pd.testing.assert_frame_equal(after[:2], before[:2])
    assert results.aggregate(posterior=True, outcome="R0")["mean"][0] == pytest.approx(
        2.4, abs=1e-3
    )


def as_an_earlier_release(store):
    """It kept no revision, and its posteriors did not say which `infected` they were for."""
    for path in Path(store).glob("analyses/*/*/zarr.json"):
        kept = json.loads(path.read_text())
        del kept["attributes"]["revision"], kept["attributes"]["checksum"]
        if path.parent.parent.name == "posterior":
            kept["attributes"]["rows"] |= {"warnings": []}
            for key in ("infected", "r_hat", "divergences"):
                kept["attributes"]["rows"].pop(key)
        path.write_text(json.dumps(kept))


def test_a_posterior_of_an_earlier_release_gets_todays_warnings(caplog):
    results = episweep.run(case("peak-at-horizon"))
    before = results.posterior()
    as_an_earlier_release(results.location)
    caplog.clear()
    pd.testing.assert_frame_equal(results.posterior(), before)
    assert "reach the horizon" in caplog.text
    assert "reach the horizon" in episweep.write_report(results, "r.html").read_text()


@pytest.mark.parametrize(
    ("name", "question", "options", "touched"),
    [
        ("scenario-date", "scenarios", {"values": {"t_alpha": "2025-02-05"}}, True),
        ("scenario-date", "scenarios", {"multiply": {"R0": 0.5}}, False),
        ("scenario-delay", "scenarios", {"multiply": {"rho": 0.5}}, True),
        ("constraint-stalls", "refine", {}, True),
        ("stale-r0", "refine", {}, False),
    ],
)
def test_other_analyses_of_an_earlier_release_are_shown_with_a_warning(
    name, question, options, touched
):
    results = episweep.run(case(name))
    getattr(results, question)(**options)
    assert "earlier release" not in episweep.write_report(results, "r.html").read_text()
    as_an_earlier_release(results.location)
    assert ("earlier release" in episweep.write_report(results, "r.html").read_text()) == touched


def test_a_nested_switch_that_an_earlier_release_swept(caplog, monkeypatch):
    study = counting_study("rate if t >= (9 if t >= 3 else 30) else 0")
    data = march(total_deaths=np.arange(1, 21) * 3)
    with monkeypatch.context() as patch:
        patch.setattr(manifest, "REVISION", 0)
        patch.setattr(analyses, "REVISION", 0)
        episweep.run(study, data=data)
    caplog.clear()
    episweep.best("counting.zarr")
    assert "depends on another switch was missed" in caplog.text
    with pytest.raises(InputError, match="written before a correction"):
        episweep.run(study, data=data)
