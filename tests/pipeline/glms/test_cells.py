"""GLMs in studies of cells."""

import numpy as np
import polars as pl
import pytest

from pipeline.core.errors import LifestudyError
from tests.support.glm_books import glm, write_table
from tests.support.studies import warned

CELLS = """
    age,sex,month,duration,deaths,exposure,expected
    60-64,F,1,1,10,100,10
    65-69,F,4,2,20,100,10
    70-74,F,7,3+,40,100,10
    75+,F,10,3+,7,100,10
"""
FILE = """
[study]
factors = ["month"]
[[experience]]
path = "cells.csv"
exposure = "central"
expected = { own = "expected" }
"""


def test_the_ilec_sample_agrees_with_r(study, shared):
    version = study.run_settings(f"""
        [study]
        factors = ["Smoker_Status", "Insurance_Plan"]
        [[experience]]
        path = "{shared}/data/grouped/ilec_sample.csv.gz"
        exposure = "central"
        columns = {{ age = "Attained_Age", deaths = "Death_Count", exposure = "Policies_Exposed" }}
        expected = {{ vbt = "ExpDth_Cnt_VBT2015" }}
        [[glms]]
        name = "pricing"
        expected = "vbt"
        formula = "sex + Smoker_Status + Insurance_Plan"
    """)
    found, reference = version.table("glm_parameters"), pl.read_csv(shared / "reference/ilec_glm.csv")
    assert found["term"].to_list()[:3] == ["Intercept", "sex.M", "Smoker_Status.S"]
    for name in ("estimate", "std_error"):
        assert found[name].to_numpy() == pytest.approx(reference[name].to_numpy(), abs=1e-6)


def test_bands_of_ages_and_pooled_durations(study):
    study.write("cells.csv", CELLS)
    glms = glm("age", name="slope", basis="own") + glm("age", "bands = { age = [70] }", "bands", "own")
    glms += glm("duration", name="pooled", basis="own") + glm("season", name="months", basis="own")
    version = study.run_settings(FILE + write_table(study) + glms + glm("1"))
    terms = {row[:2]: row[2] for row in version.table("glm_parameters")["model", "term", "estimate"].rows()}
    # The ratio doubles every five years, and is 2 at the middle age of 67.
    assert (terms["slope", "Intercept"], terms["slope", "age"]) == pytest.approx((np.log(2), np.log(2) / 5))
    assert version.table("glm_relativities").filter(model="slope")["level"].to_list() == ["all", "62", "67", "72"]
    assert terms["bands", "age.70+"] == pytest.approx(np.log(47 / 30))
    assert warned(version, "GLM slope: it leaves out 7 deaths and 100.0 years in an open group")
    assert warned(version, "GLM g: it leaves out 7 deaths and 100.0 years for which table has no usable rate")
    assert warned(version, "GLM pooled: the cells pool policy years from 3")
    assert version.table("glm_seasons")["peak_day"][0].endswith("June")


@pytest.mark.parametrize(
    ("formula", "more", "words"),
    [
        ("age", "bands = { age = [67] }", "within the cells' band 65-69"),
        ("age", "bands = { age = [80] }", r"within the cells' band 75\+"),
        ("duration", "bands = { duration = [2, 6] }", "pool policy years from 3"),
        ("year", "", "needs the year of every cell"),
        ("sex", "held_out_years = 2019", "needs the year of every cell"),
        ("sex", 'weighting = "amounts"', "no expected deaths by amount"),
        ("sex", "held_out_share = 0.2", "needs each life, which the cells"),
        ("amount_band", "", "needs each life's amount, which the cells"),
        ("select_period", "", "use duration"),
        ("sex", '[actual_expected]\ngroupings = [["amount_band"]]', "needs each life's amount"),
        ("sex", glm("sex", name="other", basis="owm"), "Did you mean 'own'"),
    ],
)
def test_what_cells_cannot_give_is_refused_with_the_reason(study, formula, more, words):
    study.write("cells.csv", CELLS)
    with pytest.raises(LifestudyError, match=words):
        study.run_settings(FILE + glm(formula, more, basis="own"))
