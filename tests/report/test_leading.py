"""A report, a run and the plots lead with the best answer that the store has."""

import re
from pathlib import Path

import numpy as np
import pytest

import episweep
from episweep import InputError, plots
from episweep.core.tables import readable
from episweep.report.draw import svg
from episweep.report.draw.plot import ChartAxis, Mark, Plot
from episweep.report.words import Amounts
from tests.support import browser_page, cli, march, write
from tests.test_twins import reports, study

pytestmark = pytest.mark.slow

TOWNS = [
    {"code": "A", "name": "Zug", "population": 100_000},
    {"code": "B", "name": "Émile", "population": 250_000},
]


def swept(store=None, posterior=False, **changes):
    given = study(regions=TOWNS, **changes)
    return episweep.run(given, store, data=reports().drop(columns="day"), posterior=posterior)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """`t_alpha` lies after the data, which so says nothing on it."""
    parameters = {"alpha": [0.6, 0.7, 0.8], "t_alpha": "2024-04-01"}
    return swept(tmp_path_factory.mktemp("leading"), True, parameters=parameters)


def text_of(page):
    return " ".join(re.sub(r"(?s)<svg.*?</svg>|<[^>]*>", "", page).replace("&nbsp;", " ").split())


def test_the_headline_is_the_posteriors_sum(results):
    page = episweep.write_report(results, "r.html").read_text()
    shown, _ = page.split('id="lattice"')
    total = results.aggregate(posterior=True).iloc[-1][["q0.025", "q0.5", "q0.975"]]
    low, middle, high = Amounts(True).about(total.tolist())
    reported = readable(reports().new_cases.sum())
    assert re.search(
        rf"the sum of 2 regions, the model gives about {middle} cases \({low} to {high}\) in total "
        rf"from .* to 5 May 2024. {reported} were reported by 9 March 2024, and ",
        text_of(shown),
    )
    assert "95%CI" not in shown
    assert re.search(r"alpha [\d. to]+not identified", text_of(shown))
    assert shown.index("<summary>Émile (B)") < shown.index("<summary>Zug (A)")


def test_the_lattice_is_folded_away(results, browser):
    with browser_page(browser) as page:
        page.goto(episweep.write_report(results, "r.html").as_uri())
        assert not page.get_by_role("slider").is_visible()
        page.get_by_text("The lattice and its accepted set").click()
        assert page.get_by_role("slider").is_visible()


def test_a_lattices_total_says_what_is_still_to_come_and_when_it_means_nothing():
    results = swept()
    text = text_of(episweep.write_report(results, "r.html", epsilon="30%CI").read_text())
    low, high = results.aggregate("30%CI").iloc[-1][["min", "max"]]
    done = reports().new_cases.sum()
    assert re.search(rf"{high:,.0f} cases in total from .* to 5 May 2024. {done:,} are", text)
    assert f"{low - done:,.0f} to {high - done:,.0f} are still to come" in text
    assert "So few points are accepted at ε = 30%CI" in text


def test_a_parameter_that_fills_its_axis_is_not_pinned_down():
    def verdict(width):
        axis = {"from": 0.6 - width, "to": 0.6 + width, "points": 21}
        return swept(str(width), parameters={"beta": axis}).identify(regions="A").verdict[0]

    assert (verdict(0.1), verdict(0.02)) == ("pinned down", "loosely bounded")


def test_every_plot_can_show_the_posterior(results):
    median = results.bands(posterior=True, name="I", regions="A", sample=1000)["q0.5"]
    np.testing.assert_allclose(
        plots.trajectory(results, "A", posterior=True).axes[0].lines[0].get_ydata(), median
    )
    for plot in (plots.fit, plots.projection):
        legend = plot(results, "A", posterior=True).axes[0].get_legend()
        assert "95 % predictive" in [text.get_text() for text in legend.get_texts()]
    assert len(plots.profiles(results, "A", posterior=True).axes) == 3
    assert (
        plots.pair_map(results, ["beta", "rho"], "A", posterior=True).axes[0].get_xlabel() == "beta"
    )
    assert "credible" in plots.ranges(results, posterior=True).axes[0].get_xlabel()
    with pytest.raises(InputError, match="each choose the points"):
        plots.fit(results, "A", posterior=True, epsilon="95%CI")


def test_init_and_run_give_a_credible_interval_for_r():
    days = np.arange(42)
    # With a gamma generation interval of shape 4 and scale 1, R = (1 + r)**4.
    march(new_cases=np.random.default_rng(0).poisson(20 * np.exp(0.05 * days))).to_csv(
        "d.csv", index=False
    )
    cli("init", "mine", "--data", "d.csv", "--posterior", "--generation", "4,2")
    done = cli("run", "mine", "--posterior")
    assert "Warning" not in done.stderr
    assert "Best fits" not in done.stderr
    _, trend, _, low, _, high, *_ = done.stdout.splitlines()[1].split()
    assert trend == "rising"
    assert float(low) < 1.05**4 < float(high) < 1.5


def test_regions_get_their_names_from_the_data():
    table = reports().drop(columns="day").rename(columns={"region": "location"})
    table["location_name"] = table.location.map({"A": "Zug", "B": "Bern"})
    given = study(data={"region_column": "location"})
    results = episweep.run(given, data=table)
    assert [region.label for region in results.study.regions] == ["Zug (A)", "Bern (B)"]
    table.to_csv("d.csv", index=False)
    cli(
        "forecast",
        write(given),
        "--data",
        "d.csv",
        "--method",
        "naive",
        "--output",
        "f.csv",
        "--report",
        "f.html",
    )
    page = Path("f.html").read_text()
    assert page.index("<summary>Bern (B)") < page.index("<summary>Zug (A)")


def test_the_last_tick_label_is_whole():
    axis = ChartAxis("", dated=True, low=18262, high=18993)  # 2020 and 2021, to 1 January
    drawn = svg.render(Plot(axis, ChartAxis(""), [Mark("line", [18262, 18993], [0, 1])]))
    x = int(re.search(r'x="(\d+)"[^>]*>Jan 2022', drawn)[1])
    assert x + 7.4 * len("Jan 2022") <= 920
