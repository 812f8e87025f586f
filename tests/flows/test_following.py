"""Studies that follow their data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep import InputError
from episweep.regions.observations import observe
from episweep.study.writing import study_text
from tests.studies.weekly import date, surveillance, walking_study, weekly_versions
from tests.support import cli, cli_rows, counting_study, march, write


def following(**changes):
    study = counting_study(**{"ahead": 10} | changes)
    return {key: value for key, value in study.items() if key != "horizon"}


def test_reports_past_the_window_are_mentioned():
    data = march(new_deaths=[5] * 9)
    (warning,) = observe(episweep.load_study(counting_study(fit_until="2021-03-06")), data).warnings
    assert "runs to 2021-03-09, but the fit ends on 2021-03-06" in warning
    assert not observe(episweep.load_study(counting_study()), data).warnings


@pytest.mark.parametrize("days", [6, 60])
def test_the_horizon_keeps_ahead_of_the_data(days):
    march(new_deaths=[5] * days).to_csv("d.csv", index=False)
    results = episweep.run(following(), data="d.csv")
    assert results.study.horizon == days + 10
    assert results.best().projected[0] == pytest.approx(5 * (days + 10))
    assert episweep.load_study(study_text(episweep.load_study(following()))).ahead == 10
    assert (
        len(episweep.simulate(following(data=str(Path("d.csv").absolute())), {"rate": 1}))
        == days + 11
    )


def test_the_start_keeps_behind_it():
    loss = {"name": "poisson", "values": "new"}
    data = march(new_deaths=[12] * 20 + [3] * 7)
    results = episweep.run(following(behind=7, loss=loss), data=data)
    assert (str(results.study.start), results.study.horizon) == ("2021-03-20", 17)
    assert results.best().rate[0] == 3
    assert "21 are reported already" in episweep.write_report(results, "r.html").read_text()


@pytest.mark.parametrize(
    ("behind", "fit_from", "window"),
    [(3, None, (147, 148)), (10, 7, (140, 141)), (28, 140, (126, 140))],
)
def test_the_start_moves_by_whole_periods_and_may_pass_fit_from(behind, fit_from, window):
    study = walking_study(behind=behind, fit_from=fit_from and date(fit_from))
    study = observe(episweep.load_study(study), weekly_versions()).study
    first = study.date(study.window(study.regions[0]).start)
    assert (str(study.start), str(first)) == tuple(map(date, window))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 30}, "sets the `horizon`"),
        ({"behind": 3, "ahead": None, "horizon": 30}, "Give `ahead`"),
        ({"behind": 3}, "fitted as a running total"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        episweep.run(following() | changes, data=march(new_deaths=[5] * 9))


def test_as_of_replaces_the_studys_and_its_last_date():
    weekly_versions().to_csv("v.csv", index=False)
    pinned = {"data": {"path": "v.csv", "as_of": date(60), "nowcast": True}, "fit_until": date(56)}
    results = episweep.run(walking_study(**pinned), as_of=date(7 * 12 + 5))
    assert Path(results.location).name == f"walking-{date(89)}.zarr"
    assert str(results.study.fit_until) == date(84)
    table = weekly_versions().query("region == '01'")
    first = table[table.date == date(84)].new_cases.iloc[0]
    observed = results.region("01")["observed_cases"].values
    assert observed[-1] - observed[-8] == first
    later = table.drop_duplicates("date", keep="last").drop(columns="as_of")
    assert "reported later" in episweep.write_report(results, "r.html", data=later).read_text()

    path = write(walking_study(**pinned))
    assert cli_rows("plan", path, "--as-of", date(89), "--regions", "01")[0]["points"] == "128"
    Path("c.yaml").write_text("{scheduler: slurm, cores: 1, memory: 2GB, walltime: '01:00:00'}")
    script = cli("submit", path, "--cluster", "c.yaml", "--as-of", date(96), "--dry-run").stdout
    assert f"--as-of={date(96)}" in script
    assert f"walking-{date(96)}.zarr" in script


@pytest.mark.parametrize("weekly", [True, False])
def test_a_forecast_takes_as_of_from_the_study_or_the_flag(weekly):
    data, _ = surveillance(np.full(50, 1.1), np.random.default_rng(0), "01")
    data, days = (weekly_versions(), (88, 123)) if weekly else (data, (30, 44))

    def forecast(in_study, flag):
        study = walking_study(data={"as_of": in_study}, regions=walking_study()["regions"][:1])
        return episweep.forecast(study, data=data, method="naive", as_of=flag)

    early, late = map(date, days)
    pd.testing.assert_frame_equal(forecast(early, None), forecast(None, early))
    pd.testing.assert_frame_equal(forecast(early, late), forecast(None, late))


@pytest.mark.parametrize("posterior", [False, True])
def test_a_new_study_fits_next_weeks_file(posterior):
    counts = np.round(10 * 1.04 ** np.arange(100))
    march(new_cases=counts[:40], population=10**6).to_csv("d.csv", index=False)
    study = episweep.load_study(episweep.init("mine", data="d.csv", posterior=posterior))
    march(new_cases=counts, population=10**6).to_csv("d.csv", index=False)
    observations = observe(study)
    assert str(observations.study.fit_until) == "2021-06-08"
    assert str(observations.study.date(observations.study.horizon)) == "2021-07-06"
    assert not observations.study.weekday_factors
