from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import episweep
from episweep import plots
from episweep.checks.opening import points_for
from episweep.core.tables import readable
from episweep.questions.queries import threshold_rows
from episweep.report.charts import slider
from episweep.report.charts.views import View
from episweep.report.pages.region_section import add_detail, build_section
from episweep.storage.reader import Reader
from episweep.storage.shards import Shards
from episweep.study.loading import load_model, revise
from episweep.study.thresholds import Threshold
from tests.support import browser_page, counting_study, march, small_study

NAMES = ["<script>alert(1)</script>", "$x^2$", "\"'><img src=x onerror=alert(2)>", "$\\broken{$"]
IN_ORDER = sorted([*NAMES, "$y$</svg>"])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    regions = [{"code": name, "population": 10**6, "truth": {"I0": 200}} for name in NAMES]
    regions.append({"code": "$y$</svg>", "population": 4 * 10**6, "sum_of": NAMES})
    study = small_study(
        name="<b>study</b>", regions=regions, parameters={"t_alpha": ["2020-03-12", "2020-03-15"]}
    )
    study["model"] = load_model("seir").to_dict() | {"infected": ["E", "I"]}
    results = episweep.run(study, tmp_path_factory.mktemp("store"))
    results.refine(starts=1, regions=NAMES[0])
    results.scenarios(multiply={"alpha": 0.5}, regions=NAMES[0])
    results.drift(regions=NAMES[0])
    return results


def later_deaths(results):
    seen = results[NAMES[0]].observed_deaths.to_series()
    return pd.DataFrame(
        {
            "date": [*seen.index, pd.Timestamp("2020-04-20")],
            "region": NAMES[0],
            "deaths": [*seen, 777],
        }
    )


def check_in_browser(browser, path, width):
    with browser_page(browser, width=width) as page:
        problems = []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda found: problems.append(found))
        page.goto(path.as_uri())
        page.evaluate("all('details').forEach(each => { each.open = true; })")
        page.screenshot(path=f"{path.stem}-{width}.png")
        assert not problems
        assert not page.outside
        assert page.evaluate(
            "all('figure > svg').every(chart => chart.ariaLabel && chart.clientHeight)"
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page.inner_text("body")


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 390])
def test_the_report_opens_offline_and_names_stay_text(results, browser, width):
    text = check_in_browser(
        browser, episweep.write_report(results, "report.html", data=later_deaths(results)), width
    )
    wanted = [
        "<b>study</b>",
        "simulated",
        "edge of the range",
        "Sum of 4 regions",
        "not a forecast",
        "777",
    ]
    for expected in (*NAMES, *wanted, "Refined optima", "alpha × 0.5", "Drift as the window grows"):
        assert expected in text


@pytest.mark.slow
def test_the_forecast_pages(results, browser):
    study = revise(results.study, fit_until="2020-04-20")
    episweep.forecast(study, method="rescaled", days=3, report="forecast.html")
    episweep.backtest(study, "2020-04-01", "2020-04-10", report="backtest.html")
    for name, expected in (("forecast", "t_o"), ("backtest", "relative_wis")):
        text = check_in_browser(browser, Path(f"{name}.html").absolute(), 390)
        assert all(part in text for part in (*NAMES, expected, "simulated"))


@pytest.mark.slow
def test_without_accepted_points_the_best_fit_stands_in(results):
    page = episweep.write_report(results, "r.html", epsilon=1e-6).read_text()
    assert "no point is accepted" in page
    assert f"{results.best().projected[:4].sum():,.0f}" in page
    assert ">$y$&lt;/svg</text>" in page


def test_a_regions_section_reads_each_chunk_once(results, monkeypatch):
    accepted, reads, read = (
        points_for("query", results, NAMES[0])[0].below(0.5),
        Counter(),
        Shards.read,
    )

    def counted(shards, name, shard, row):
        reads[name, shard] += 1
        return read(shards, name, shard, row)

    def section():
        reads.clear()
        remembering = accepted.remembering()
        slider_at = [Threshold(0.3), Threshold(0.5)]
        found = build_section(remembering, [Threshold(0.5)], slider_at, outcomes=True)
        add_detail(found, remembering, {}, [])
        return found.positions, found.verdicts, max(reads.values())

    monkeypatch.setattr(Shards, "read", counted)
    *once, most = section()
    assert most == 1
    monkeypatch.setattr("episweep.storage.shards._REMEMBERED_BYTES", 1000)
    *again, most = section()
    assert most > 1
    np.testing.assert_equal(again, once)


def test_data_of_another_place_is_not_drawn(results):
    other = later_deaths(results).assign(deaths=lambda table: table.deaths * 50)
    with pytest.raises(episweep.InputError, match="continues none"):
        episweep.write_report(results, "r.html", data=other)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spain-confinement", "spain-cir", "buenos-aires-2020"])
def test_the_report_works_for_every_model(name):
    study = episweep.load_study(name)
    lattice = study.lattice(study.regions[0])
    middle = {n: lattice.shown(n, x[len(x) // 2]) for n, x in lattice.axes.items()}
    swept = {n: study.parameters[n] for n in list(middle)[:2]}
    region = {"code": "A", "population": 47_000_000}
    results = episweep.run(
        revise(
            study,
            data={"simulate": {"truth": middle}},
            parameters=study.parameters | middle | swept,
            regions=[region],
        )
    )
    page = episweep.write_report(results, "r.html").read_text()
    assert all(f"Observed and fitted {observable}" in page for observable in study.fitted)
    assert "peak_day" in page


@pytest.mark.slow
def test_a_region_with_no_valid_point_is_said_to_have_none():
    results = episweep.run(small_study(constraints=["N > 2e6"]))
    assert "A: no valid point" in episweep.write_report(results, "r.html").read_text()


@pytest.mark.slow
def test_plots_are_labelled_figures(results):
    name = NAMES[3]
    figures = [
        plots.fit(results, name),
        plots.projection(results, NAMES[0], data=later_deaths(results)),
        plots.trajectory(results, name, name="E"),
        plots.profiles(results, name),
        plots.pair_map(results, ["R0", "t_alpha"], name),
        plots.ranges(results),
    ]
    for i, figure in enumerate(figures):
        assert isinstance(figure, Figure)
        assert figure.axes[0].get_xlabel()
        assert "simulated" in figure.get_suptitle()
        figure.savefig(f"{i}.png")


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.2, "1.5x"])
def test_the_slider_agrees_with_a_query_on_every_position(results, browser, epsilon):
    path, seen = episweep.write_report(results, "r.html", epsilon=epsilon), set()
    with browser_page(browser) as page:
        page.goto(path.as_uri())
        assert page.inner_text("#epsilon-value") == str(epsilon)
        page.get_by_role("slider").press("Home")
        for _ in range(int(page.get_attribute("#epsilon", "max")) + 1):
            position = page.inner_text("#epsilon-value")
            counts = page.locator("#overview .count").all_inner_texts()
            by_name = results.query(position).set_index("region")["count"][IN_ORDER]
            assert counts == list(map(readable, by_name))
            total = results.aggregate(position).iloc[-1]
            cells = page.locator("#totals tr:last-child td").all_inner_texts()[1:]
            assert cells == [f"{total[name]:,.0f}" for name in ("min", "mean", "max")]
            r0 = results.identify(position, regions=IN_ORDER[:1]).set_index("parameter").loc["R0"]
            row = page.locator("#region-1 tr", has=page.locator("td:first-child:text-is('R0')"))
            assert row.locator("span").all_inner_texts() == [readable(r0.low), readable(r0.high)]
            seen.add(page.locator("#region-1 .band").first.get_attribute("d"))
            page.get_by_role("slider").press("ArrowRight")
    assert len(seen) > 2


@pytest.mark.slow
def test_the_report_reads_without_scripts(results, browser):
    page = episweep.write_report(results, "r.html").read_text()
    Path("plain.html").write_text(page.replace("script-src 'unsafe-inline'", "script-src 'none'"))
    with browser_page(browser) as page:
        page.goto(Path("plain.html").absolute().as_uri())
        assert not page.is_visible("#slider")
        assert page.inner_text("#overview .count") == readable(
            results.query(0.5, regions=IN_ORDER[:1])["count"][0]
        )
        page.click("#region-5 > summary")
        assert page.locator("#region-5 figure").first.is_visible()
        for text in ("deaths per day", "Residuals", "reproduction number", "period (days)"):
            assert text in page.inner_text("body")


def test_a_band_reaches_the_ends_of_its_set(results, monkeypatch):
    monkeypatch.setattr(slider, "SAMPLE", 5)
    (accepted,) = points_for("query", results, [NAMES[0]])
    rows = threshold_rows(accepted, [Threshold(x) for x in (0.2, 0.5, 2)], "projected", ())
    fan = slider.NestedSample.of(accepted, rows).traced(accepted.cube.kernel(), ["deaths"], 5)
    assert fan.members.sum(axis=1).max() < 20 < rows[-1]["count"]
    for row, spread in zip(rows, fan.quantiles(fan.curves["deaths"][-1:]), strict=True):
        assert spread[[0, -1], 0] == pytest.approx([row["min"], row["max"]])


def test_new_counts_and_residuals_of_a_weekly_total():
    data = march(7, deaths=[7, 14, 31, 38])
    results = episweep.run(counting_study(parameters={"rate": [1]}), data=data)
    view = View.of(Reader(results).cube("A"), "deaths").as_new_counts()
    assert view.label == "deaths per week"
    assert view.residuals(np.arange(41.0))[[14, 21, 28]].tolist() == [0, 10, 0]
