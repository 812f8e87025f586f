"""From a file to the latest R(t), and what has changed a week later."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep import InputError
from tests.studies.weekly import WEEKDAYS, date, surveillance, walking_study, weekly_versions
from tests.support import cli, counting_study, march, write

pytestmark = pytest.mark.slow

FACTORS = [f"cases_{day}" for day in ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")]


def fitted(table):
    table.to_csv("cases.csv", index=False)
    return episweep.run(episweep.init("mine", data="cases.csv", posterior=True), posterior=True)


@pytest.mark.repeat
def test_a_first_study_follows_two_waves_through_weekdays_and_late_reports():
    r = np.repeat([1.5, 0.6, 1.4], [21, 21, 28])
    table, final = surveillance(r, np.random.default_rng(0), infectious=200)
    results = fitted(table)
    assert results.study.nowcast
    rows = results.posterior().set_index("name")
    assert rows.converged.all()
    assert rows.loc["Rt", "q0.025"] < 1.4 < rows.loc["Rt", "q0.975"]
    assert rows.loc[f"R[{date(29)}]", "q0.975"] < 0.8

    draws = results.draws()["posterior"]
    assert rows.loc["growing", "mean"] == (draws["Rt"] > 1).mean() > 0.9
    np.testing.assert_allclose(draws["Rt"], draws["R"].sel(R_date=date(64)), rtol=1e-6)
    np.testing.assert_allclose(sum(draws[name] for name in FACTORS), 7)
    assert (abs(rows.loc[FACTORS, "mean"] - WEEKDAYS) < 3 * rows.loc[FACTORS, "sd"]).all()
    first_estimates = results.study.regions[0].weekdays
    np.testing.assert_allclose([first_estimates[x] for x in FACTORS], WEEKDAYS, atol=0.12)

    bands = results.bands(predictive=True, quantiles=[0.025, 0.975]).set_index("day").loc[1:70]
    assert np.mean((bands["q0.025"] <= final) & (final <= bands["q0.975"])) >= 0.9
    assert np.median(bands["q0.975"] / bands["q0.025"]) < 2.2  # the weekdays span 2.6
    page = episweep.write_report(results, "r.html").read_text()
    assert "The last reports are not final" in page
    assert re.search(r"the epidemic is growing is <b>(9\d|over 99) %", page)


@pytest.mark.repeat
def test_the_latest_rt_is_covered_as_often_as_it_should_be():
    """R wanders by the week. Its steps, the sizes and the noise are not drawn from the priors."""
    rng, tables, truths = np.random.default_rng(1), [], {}
    for i in range(100):
        steps = rng.normal(0, rng.uniform(0.05, 0.2), 8)
        r = np.exp(rng.normal(0.1, 0.15) + np.cumsum(steps) - steps.sum() / 2).repeat(7)
        size, dispersion = np.exp(rng.uniform(np.log(50), np.log(1000))), rng.uniform(20, 200)
        tables.append(surveillance(r, rng, f"r{i}", size, dispersion)[0])
        truths[f"r{i}"] = r[-1]
    rows = fitted(pd.concat(tables)).posterior(quantiles=[0.05, 0.95])
    rows = rows[rows.name == "Rt"].set_index("region")
    truth = pd.Series(truths)[rows.index]
    covered = np.mean((rows["q0.05"] <= truth) & (truth <= rows["q0.95"]))
    assert 0.85 <= covered <= 0.95


def test_two_wednesdays_take_one_command_each():
    table = weekly_versions()
    table.to_csv("v.csv", index=False)
    study = write(walking_study(data={"path": "v.csv", "nowcast": True}, forecast="posterior"))
    for week in (10, 11):
        flags = ["--report", f"{week}.html", "--forecast", f"{week}.csv", "--regions", "02"]
        cli("run", study, "--as-of", date(7 * week + 4), "--posterior", *flags)
    assert "What has changed" not in Path("10.html").read_text()
    made = episweep.forecast(study, as_of=date(74), regions="02")
    assert pd.read_csv("10.csv").value.tolist() == made.value.tolist()

    section = Path("11.html").read_text().partition("What has changed")[2]
    summary, outturn, revisions = (read_table(x) for x in section.split("<table>")[1:4])
    reports = table[table.region == "02"].set_index(["date", "as_of"]).new_cases
    was, now, came = (reports[date(x), date(y)] for x, y in ((70, 74), (70, 81), (77, 81)))
    assert revisions.values.tolist() == [[date(70), was, now, now - was]]
    assert outturn.came.tolist() == [came]
    assert outturn.completed.item() == pytest.approx(came / 0.8, rel=0.03)
    assert summary.completed.item() == outturn.completed.item()
    next_week = made.query("horizon == 7 and output_type_id == 0.5").value.item()
    assert outturn.forecast.item() == pytest.approx(next_week, rel=0.05)
    for column, week in (("Rt then", 10), ("Rt now", 11)):
        rows = episweep.posterior(f"walking-{date(7 * week + 4)}.zarr").set_index("name")
        assert float(summary[column][0].split()[0]) == pytest.approx(rows["q0.5"]["Rt"], abs=0.02)


def test_an_earlier_sweep_forecasts_with_its_weekdays():
    noise = {"distribution": "poisson", "values": "new", "weekday": True}
    study = counting_study(
        loss={"name": "likelihood", "observables": {"deaths": noise}}, horizon=40
    )
    counts = np.tile([10, 5, 5, 5, 5, 4, 1], 5)
    old = episweep.run(study, "old.zarr", data=march(new_deaths=counts[:28]))
    new = episweep.run(study, "new.zarr", data=march(new_deaths=counts))
    section = (
        episweep.write_report(new, "r.html", previous=old)
        .read_text()
        .partition("What has changed")[2]
    )
    outturn = read_table(section.split("<table>")[2])
    np.testing.assert_allclose(outturn.forecast, counts[:7], atol=0.1)


def read_table(text):
    rows = re.findall(r"(?s)<tr.*?</tr>", text.partition("</table>")[0])
    cells = ["\t".join(re.findall(r"<t[hd](?: [^>]*)?>(.*?)</t[hd]>", row)) for row in rows]
    return pd.read_csv(io.StringIO("\n".join(cells)), sep="\t", thousands=",")


def test_fits_without_a_posterior_are_compared_too():
    old = episweep.run(counting_study(), "old.zarr", data=march(new_deaths=[5] * 6))
    new = episweep.run(counting_study(), "new.zarr", data=march(new_deaths=[5] * 5 + [7, 9, 9]))
    cli("report", "new.zarr", "--previous", "old.zarr")
    section = Path("new-report.html").read_text().partition("What has changed")[2]
    summary = read_table(section.split("<table>")[1]).iloc[0]
    assert summary[["reports revised", "by", "came", "verdict"]].tolist() == [1, 2, 18, "above"]
    assert "lacks the noise of reports" in section

    with pytest.raises(InputError, match="Swap them"):
        episweep.write_report(old, "r.html", previous=new)
    other = counting_study(regions=[{"code": "B", "population": 1000}])
    with pytest.raises(InputError, match="an earlier fit of the same data"):
        episweep.run(other, data=march(new_deaths=[5] * 9), report=True, previous="old.zarr")
    assert not Path("counting.zarr").exists()
