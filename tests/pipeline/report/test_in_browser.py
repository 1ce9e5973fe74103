import pytest

from flows.steps import run_study
from flows.study.demo import write_demo
from pipeline.settings.loading import load_configuration
from pipeline.store.versions import open_version
from tests.support.browser import chromium, opened

MARKS = ".point, .js-line, .hm image"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def run(file):
    configuration = load_configuration(file)
    return open_version(configuration.study_folder, run_study(configuration))


def drawn(page):
    """For each visible chart, by title, how many marks are on the screen."""
    return page.evaluate(
        """(marks) => Object.fromEntries([...document.querySelectorAll("figure.chart:not([hidden]) .plot")]
            .map((plot) => [plot.ariaLabel, plot.querySelector(".cartesianlayer")?.querySelectorAll(marks).length]))""",
        MARKS,
    )


def chart(page, title):
    return page.locator(f'figure:not([hidden]) .plot[aria-label="{title}"]')


def trace(page, title, name):
    return chart(page, title).evaluate(
        "(plot, name) => { const t = plot.data.find((t) => t.name === name); return t.x.map((x, n) => [x, t.y[n]]) }",
        name,
    )


def test_the_demo(browser, tmp_path):
    study, claims = map(run, write_demo(tmp_path))
    exposure, ratios = study.table("exposure"), study.table("actual_expected_summary")
    with opened(browser, study.folder / "report.html") as page:
        assert page.locator("h2").all_inner_texts() == ["Data", "Experience", "Models", "Reserves", "Basis"]
        marks = drawn(page)
        assert all(marks.values()), marks
        assert marks.keys() >= {
            *("Exposure by age and calendar year", "Crude and fitted hazard", "Kaplan-Meier survival"),
            *("Male over female hazard", "Residuals by age", "Expectancies", "Step hazard beside experience"),
            *(f"A/E by {name}" for name in ("age", "year", "policy year", "sex", "region")),
        }

        labels, values = (page.locator(f".headlines {part}").all_inner_texts() for part in ("dt", ".value"))
        total = ratios.filter(grouping="all").row(0, named=True)
        deaths, years = exposure["deaths"].sum(), exposure["central_exposure"].sum()
        selected = study.table("model_fits").filter("selected")["law"].item()
        assert dict(zip(labels, values, strict=True)) == {
            "Lives": f"{study.table('spells')['life_id'].n_unique():,}",
            "Deaths": f"{deaths:,}",
            "Exposure": f"{years:,.0f}",
            "Crude rate": f"{1000 * deaths / years:.2f}",
            "A/E by lives": f"{total['ratio']:.1%}",
            "A/E by amounts": f"{total['ratio_amount']:.1%}",
            "Selected law": selected.capitalize(),
            "Reserves over experience": f"{study.table('reserve_verdicts')['ratio'][0]:.1%}",
            "A/E on reserves": f"{deaths / study.table('reserve_experience')['implied_closures'].sum():.1%}",
        }
        assert f"{total['lower']:.1%} to {total['upper']:.1%}" in page.inner_text(".headlines")
        by_year = ratios.filter(grouping="year").sort("year")["ratio"].to_list()
        assert [y for _, y in trace(page, "A/E by year", "By lives")] == pytest.approx(by_year, rel=1e-3)
        chart(page, "A/E by year").locator(".cartesianlayer .point").first.hover(force=True)
        assert f"{by_year[0]:.1%}" in chart(page, "A/E by year").locator(".hovertext").text_content()

        page.select_option("#experience select[name=group]", label="Male")
        page.select_option("#experience select[name=fit]", label="Exponential")
        men = exposure.filter(sex="M", age=80)
        crude = dict(trace(page, "Crude and fitted hazard", "Crude"))
        assert crude[80] == pytest.approx(men["deaths"].sum() / men["central_exposure"].sum(), rel=1e-3)
        level = dict(trace(page, "Crude and fitted hazard", "Exponential"))
        assert level[65] == pytest.approx(level[85], rel=0.02)
        assert chart(page, "Kaplan-Meier survival").locator(".legendtext").all_text_contents() == [
            "Male",
            "Exponential",
        ]
        assert page.input_value("#models select[name=fit]") == "Exponential"
        assert page.locator("h3:visible", has_text="Parameters").all_inner_texts() == ["Parameters: Exponential"]

        assert page.locator("h3:visible", has_text="Life expectancy").inner_text().endswith("Exponential")
        of_men = page.locator("figure:visible", has_text="Actual against expected").locator(".strong td")
        row = ratios.filter(grouping="sex", sex="M").row(0, named=True)
        assert of_men.all_inner_texts()[:4:3] == ["Male", f"{row['ratio']:.1%}"]

        # The women's first step implies no closures, but those observed on it still have a confidence interval.
        observed = "(plot) => plot.data.find((t) => t.name === 'Observed').error_y.array"
        assert min(chart(page, "Step hazard beside experience").evaluate(observed)) > 0
        page.select_option("select[name=reserve]", label="Male")
        given = study.table("gauntlet").filter(sex="M").select("start", "original_expectancy").rows()
        assert trace(page, "Expectancies", "Given") == [list(row) for row in given]
        assert all(drawn(page).values())

        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        widths = page.locator("figure:not([hidden]) .plot").evaluate_all(
            "(plots) => plots.map((plot) => [plot.querySelector('svg').clientWidth, plot.clientWidth])"
        )
        assert all(picture == room <= 910 for picture, room in widths), widths

    with opened(browser, claims.folder / "report.html") as page:
        assert page.locator("h2").all_inner_texts() == ["Data", "Reserves", "Basis"]
        assert "reserving basis, not observed experience" in page.inner_text("#reserves")
        marks = drawn(page)
        assert all(marks.values()), marks
        assert marks.keys() >= {"Step hazard", "Mean excess of indemnity_paid", "Hazard along medical_paid"}


def test_levels_and_names_stay_text(browser, awkward, awkward_levels):
    with opened(browser, awkward.version.folder / "report.html") as page:
        labels = [f"region {level}" for level in sorted(awkward_levels)]
        assert page.locator("select[name=group] option").all_text_contents()[3:] == labels
        assert chart(page, "A/E by region").locator(".xtick text").all_text_contents() == sorted(awkward_levels)
        assert chart(page, "Kaplan-Meier survival").locator(".legendtext").all_text_contents()[:5] == labels
        caption = page.locator("h3", has_text="Kaplan-Meier").locator("small")
        page.select_option("select[name=group]", label="Male")
        assert caption.inner_text().endswith("All lives, not only Male")
        assert "on =2+2<img src=x>" in page.inner_text(".headlines")
        assert "region.</script><b>x" in page.inner_text("#models")
        assert not page.locator("main b, main i, main img, svg a").count()
