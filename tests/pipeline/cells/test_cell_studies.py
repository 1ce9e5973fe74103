"""Whole studies of cells."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

from pipeline.changes.comparison import compare_versions
from pipeline.core.errors import DataCheckError, InputError
from pipeline.estimates.age_bands import AgeBands
from pipeline.report.crude import hazard_by_age
from pipeline.report.fitted import FittedHazards
from pipeline.report.ratios import ratio_blocks
from pipeline.report.results import Results
from pipeline.settings.loading import load_configuration
from tests.support.studies import lifestudy, steps, warned

HEADER = "year,age,sex,deaths,exposure"
GOMPERTZ = '[[models]]\nname = "m"\nlaws = ["gompertz"]\nformula = "Age"\n'
TABLE = '[[expected]]\nname = "table"\ntables = "q.csv"\n'


def configure(study, rows, *, header=HEADER, lines="", file="", more=""):
    study.write("cells.csv", f"{header}\n{rows}\n")
    study.configure(f'[study]\n{lines}\n[[experience]]\npath = "cells.csv"\nexposure = "central"\n{file}\n{more}')


def run(study, rows, **settings):
    configure(study, rows, **settings)
    return study.run_again()


def force(age):
    return np.exp(-10 + 0.09 * age)


def survival(age):
    return np.exp((force(40) - force(age)) / 0.09)


def q_at(age):
    return 1 - survival(age + 1) / survival(age)


def test_bands_give_back_the_single_ages_of_their_law(study):
    """A million lives from 40, in bands of ten years. The first age of a band has a rate a third too low."""
    bands = [(f"{age}-{age + 9}", age, age + 10) for age in range(40, 100, 10)] + [("100+", 100, 130)]
    figures = [(n, survival(a) - survival(b), integrate.quad(survival, a, b)[0]) for n, a, b in bands]
    rows = "\n".join(f"2019,{name},M,{1e6 * died:.2f},{1e6 * lived:.2f}" for name, died, lived in figures)
    study.write("q.csv", "age,qx\n" + "".join(f"{age},{q_at(age)}\n" for age in range(40, 120)))
    tables = '[[life_tables]]\nname = "t"\ngraduation = "g"\ninterest = 0.03\n'
    version = run(study, rows, more=f'{GOMPERTZ}{TABLE}[crude_rates]\n[[graduations]]\nname = "g"\n{tables}')
    truth = q_at(np.arange(40, 100))
    for name in ("fitted_rates", "graduated_rates"):
        rates = version.table(name)
        assert rates["qx"].to_numpy() == pytest.approx(truth, rel=0.004)
        assert (rates["qx_lower"] < rates["qx"]).all()
    assert version.table("graduated_rates")["deaths"].sum() == pytest.approx(1e6 * (1 - survival(100)))
    by_band = version.table("actual_expected_summary").filter(grouping="age_band")
    assert by_band["age", "age_width"].rows() == [(age, 10) for age in range(40, 100, 10)]
    assert by_band["ratio"].to_numpy() == pytest.approx(1, rel=0.004)
    oldest = round(1e6 * figures[-1][1], 2)
    assert version.table("outside_table")["age", "deaths", "reason"].rows() == [(100, oldest, "open_group")]
    assert warned(version, f"open group 100+, with {oldest:,} deaths")
    assert version.table("model_residuals").filter(dimension="age")["deviance_residual"].abs().max() < 1
    results = Results(version)
    crude, fitted, graduated = hazard_by_age(results, FittedHazards(results)).series
    assert list(crude.x) == [age + 4.5 for age in range(40, 100, 10)]
    for line in (fitted, graduated):
        assert np.array(line.y) == pytest.approx(-np.log1p(-truth), rel=0.005)
    by_age = next(block for block in ratio_blocks(results) if block.title == "A/E by age")
    assert by_age.series[0].x[0] == "40–49"


def test_the_slopes_of_band_rates_are_their_derivatives():
    bands, hazard = AgeBands(np.array([0, 1, 3]), np.array([1, 5, 4]), 7), np.linspace(0.05, 0.6, 7)
    moved = [np.log(bands.rates(hazard * np.exp(1e-7 * step)) / bands.rates(hazard)) / 1e-7 for step in np.eye(7)]
    assert bands.slopes(hazard) == pytest.approx(np.array(moved).T, abs=1e-6)


def test_the_reconciliation_follows_every_death(study):
    rows = (
        "2019,60,M,1.5,100\n2019,60,M,1,100\n2019,61,F,2,100\n2019,62,F,0,0\n2019,60,Total,4,1\n2019,x,M,8,1\n"
        "2016,60,M,16,100\n2018,60,M,32,100\n2019,59,M,64,100\n2019,70,M,128,100\n2019,80+,M,256,100"
    )
    lines = (
        "start = 2017-01-01\nend = 2019-12-31\nexclude = [[2018-01-01, 2018-12-31]]\nmin_age = 60\nmax_age = 70\n"
        "where = \"sex IN ('F', 'M')\""
    )
    version = run(study, rows, lines=lines, more="[validation]\nmax_rejected = 0.2")
    assert steps(version) == {
        "rows_read": (11, 512.5),
        "rows_selected": (10, 508.5),
        "rows_accepted": (9, 500.5),
        "cells": (8, 500.5),
        "in_study_period": (6, 452.5),
        "in_age_range": (3, 4.5),
        "deaths_studied": (2, 4.5),
    }
    assert version.table("rejects").rows() == [("cells.csv", 6, "bad_age", True)]
    assert warned(version, "Rejected 1 row, with 8 deaths")
    # Of the period's 452.5 deaths, 4.5 are at the study's ages, and so is that share of the 8.
    assert warned(version, "loses 1.74% of deaths")
    assert "2 cells, with 4.50 deaths in 300.0 years" in lifestudy("check", study.file).stdout


def test_one_rejected_row_with_many_deaths_stops_the_run_and_the_advice_works(study):
    rows = "All ages,30,3000\n" + "\n".join(f"{age},1,100" for age in range(60, 90))
    with pytest.raises(DataCheckError, match=r"(?s)30 deaths.*50.00% of deaths.*age IS NOT NULL"):
        run(study, rows, header="age,deaths,exposure")
    version = run(study, rows, header="age,deaths,exposure", lines='where = "age IS NOT NULL"')
    assert steps(version)["deaths_studied"] == (30, 30)


@pytest.mark.parametrize(
    ("deaths", "message", "remedy"),
    [
        ("2018,60,1\n2019,60,1\n2019,61,2", "no exposure in 1 cell, with 2 deaths.*age = 61", "max_age = 61"),
        ("2019,60,1", "exposure for year 2018, for which deaths.csv has no row", "start = 2019-01-01"),
        ("2018,60,.\n2019,60,1", r"deaths.csv: a figure is blank.*\(1\)", "start = 2019-01-01"),
    ],
)
def test_deaths_and_exposure_in_two_files_must_match(study, deaths, message, remedy):
    study.write("deaths.csv", f"year,age,deaths\n{deaths}\n")
    settings = {"header": "year,age,exposure", "more": '[[experience]]\npath = "deaths.csv"'}
    with pytest.raises(DataCheckError, match=message):
        run(study, "2018,60,10\n2019,60,10", **settings)
    cells = run(study, "2018,60,10\n2019,60,10", lines=remedy, **settings).table("exposure")
    assert set(cells["deaths", "central_exposure", "initial_exposure"].rows()) == {(1, 10, 10.5)}


def test_derived_factors_look_ups_and_rules(study):
    study.write("plans.csv", "code,kind\nA,term\nB,whole\n")
    rows = "60,A,2000,1,10\n60,B,9000,2,20\n61,B,100,4,40\n62,A,5,8,1"
    lines = (
        'factors = ["kind", "size"]\n[study.derived]\n'
        "size = \"CASE WHEN band < 5000 AND age < 61 THEN 'small' ELSE 'other' END\""
    )
    more = (
        '[[lookups]]\npath = "plans.csv"\non = { plan = "code" }\ncolumns = ["kind"]\n[validation]\nmax_rejected = 1\n'
        '[[validation.rules]]\nname = "heavy"\ncondition = "deaths > exposure"\naction = "reject"\n'
    )
    version = run(study, rows, header="age,plan,band,deaths,exposure", lines=lines, more=more)
    cells = version.table("exposure")["age", "kind", "size", "deaths"]
    assert cells.rows() == [(60, "term", "small", 1), (60, "whole", "other", 2), (61, "whole", "other", 4)]
    assert version.table("rejects")["row", "rule"].rows() == [(4, "heavy")]


def test_own_expected_deaths_are_used_as_they_are_and_amounts_need_squares(study):
    """Every amount is 1,000, so with the squares the interval by amounts is the exact Poisson one."""
    header = "age,deaths,exposure,deaths_amount,exposure_amount,e,ea,d2,e2"
    rows = "84,6,100,6000,1e5,5,5000,6e6,1e8\n85+,4,20,4000,2e4,3,3000,4e6,2e7"
    file = 'expected.own = { deaths = "e", deaths_amount = "ea" }\n'
    configure(study, rows, header=header, file=file)
    printed = lifestudy("run", study.file, "--direct")
    assert "own 10 8.0 125.0% (59.9% to 229.9%) 125.0% Report" in " ".join(printed.stdout.split())
    assert "no confidence intervals or credibility" in printed.stderr
    total = study.run_again().table("actual_expected_summary").row(0, named=True)
    assert (total["lower_amount"], total["upper_amount"], total["credibility_amount"]) == (None, None, None)
    file += 'columns = { deaths_amount_squared = "d2", exposure_amount_squared = "e2" }'
    total = run(study, rows, header=header, file=file).table("actual_expected_summary").row(0, named=True)
    exact = stats.chi2.ppf([0.025, 0.975], [20, 22]) / 2 / 8
    assert [total["lower_amount"], total["upper_amount"]] == pytest.approx(exact)


def test_levels_years_and_select_periods_give_the_poisson_regression(study):
    """The deaths are just those expected, but for a level that has none."""
    rows = [
        f"{year},{age},{duration},{smoker},{1000 * force(age + 0.5) * ratio * trend * selection},1000"
        for year, trend in ((2018, np.exp(0.02)), (2019, 1))
        for age in (60, 61, 62)
        for duration, selection in ((2, 0.5), (3, 1))
        for smoker, ratio in (("N", 1), ("S", 2), ("U", 0))
    ]
    model = GOMPERTZ.replace('"Age"', '"Age + smoker + year + select_period"')
    header = "year,age,duration,smoker,deaths,exposure"
    version = run(study, "\n".join(rows), header=header, lines='factors = ["smoker"]', more=model)
    terms = dict(version.table("model_parameters")["term", "estimate"].rows())
    truth = {"Age": 0.09, "smoker.S": np.log(2), "year": -0.02, "select_period.0 to 2": -np.log(2), "smoker.U": None}
    assert terms == pytest.approx(truth | {"Intercept": -10 - np.log(np.sinh(0.045) / 0.045)}, abs=1e-4)
    assert lifestudy("simulate", "run-off", study.file, "--interest", "0.03").stderr.count("needs each life's age") == 1


def test_versions_reuse_steps_and_are_bridged_by_cell(study):
    first = run(study, "2017,60,M,1,10\n2018,60,M,2,20\n2018,61,M,4,40\n2018,62,M,8,80\n2018,63,M,1,5\n2018,60,F,3,7")
    study.file.write_text(study.file.read_text() + "[crude_rates]\n")
    study.run_again()
    assert "read_experience" not in study.ran
    assert "estimate_crude_rates" in study.ran
    last = run(
        study, "2018,60,M,2.5,21\n2018,61,M,4,44\n2018,63,M,1,5\n2018,61,F,6,9\n2018,64,M,7,11\n2019,60,M,16,160"
    )
    bridge = compare_versions(first, last).parts["bridge"]
    assert {line: (deaths, years) for line, deaths, years in bridge["line", "deaths", "central_exposure"].rows()} == {
        "version_a": (19, 162),
        "dropped_period": (-1, -10),
        "dropped_ages": (-8, -80),
        "cells_gone": (-3, -7),
        "revised_deaths": (0.5, 1),
        "revised_exposure": (0, 4),
        "cells_added": (6, 9),
        "new_ages": (7, 11),
        "new_period": (16, 160),
        "version_b": (36.5, 250),
    }
    assert "revised_deaths" in lifestudy("diff", study.file, 1, 3).stdout


@pytest.mark.parametrize(
    ("lines", "more", "message"),
    [
        ("", "[kaplan_meier]\nfrom_age = 60", r"\[kaplan_meier\] needs each life's ages"),
        ("", '[decrements]\nstatuses = ["death"]', r"\[decrements\] needs each policy's"),
        ("amount_cap = 1000", "", "amount_cap needs each life's amount"),
        ("", GOMPERTZ.replace('"Age"', '"Age + amount_band"'), "amount_band in models"),
        ("", GOMPERTZ + 'axis = "duration"', "needs every cell's duration"),
        ("", '[[extracts]]\npath = "policies.csv"', "cannot be in one study"),
        ("start = 2019-04-01", "", "cells cannot be cut"),
        ("min_age = 62", "", "within the band 60-64.*Set it to 60 or 65"),
    ],
)
def test_what_cells_cannot_give_is_refused_with_the_reason(study, lines, more, message):
    with pytest.raises(InputError, match=message):
        run(study, "2019,60-64,M,1,10", lines=lines, more=more)


def test_an_open_group_alone_is_no_study(study):
    with pytest.raises(DataCheckError, match="Every cell studied is an open group"):
        run(study, "2019,85+,M,3,20")


def test_a_rolling_period_finds_its_file_of_cells(study):
    study.configure('[study.rolling]\nyears = 2\n[[experience]]\npath = "cells_{end:%Y}.csv"\nexposure = "central"')
    settings = load_configuration(study.file, date(2020, 3, 1)).settings
    assert (settings.experience[0].path, settings.sources) == ("cells_2019.csv", ["cells_{end:%Y}.csv"])


def test_a_factor_may_be_named_age_width_in_a_study_of_policies(study):
    study.write("q.csv", "age,qx\n" + "".join(f"{age},0.01\n" for age in range(60, 80)))
    version = study.run(
        "P1,1950-07-01,M,2012-03-01,2016-02-10,death,wide",
        header="policy_id,birth_date,sex,entry_date,exit_date,status,age_width",
        study='start = 2015-01-01\nend = 2019-12-31\nunit = "policy"\nfactors = ["age_width"]',
        more=f'{TABLE}[crude_rates]\nby = ["age_width"]\n[[graduations]]\nname = "g"',
    )
    for name in ("exposure", "actual_expected", "crude_rates"):
        assert set(version.table(name)["age_width"]) == {"wide"}


def test_the_united_kingdom_gives_the_slope_of_a_poisson_regression(study, shared):
    """The slope is that of R's `glm` at mid-age, in the public data's README."""
    files = "".join(
        f"[[experience]]\npath = '{shared}/data/grouped/hmd_uk_{name}_1x1.txt.gz'\nexposure = 'central'\n"
        f"columns = {{ {field} = '{{sex}}' }}\n"
        for name, field in (("Deaths", "deaths"), ("Exposures", "exposure"))
    )
    limits = "start = 2019-01-01\nend = 2019-12-31\nmin_age = 60\nmax_age = 96\nwhere = \"sex = 'M'\""
    version = study.run_settings(f"[study]\n{limits}\n{files}{GOMPERTZ}")
    slope = version.table("model_parameters").filter(pl.col("term") == "Age")["estimate"].item()
    assert slope == pytest.approx(0.1092871, abs=5e-8)
