"""`init` on cells. A draft is confirmed only by taking the comment mark off lines that it offers."""

import re
import tomllib

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.cells.pooling import read_cells
from pipeline.core.errors import InputError
from pipeline.drafting.draft import write_draft
from pipeline.settings.experience import CellFile
from tests.support.studies import HEADER, PERIOD, lifestudy

CENTRAL = 'exposure = "central"'
AS_POLICIES = (
    "Sex,Issue_Age,Duration,Attained_Age,Policies_Exposed,Amount_Exposed,Death_Count,Death_Claim_Amount\n"
    + "".join(
        f"M,{age},10,{age + 9},1000.5,100050000,2,200000\nF,{age},5,{age + 4},500.5,50050000,0,0\n"
        for age in range(40, 70, 5)
    )
)


def draft(study, files, rows=None):
    study.file.unlink(missing_ok=True)
    write_draft([study.write(name, text) for name, text in files.items()], study.file, {}, rows)
    return study.file.read_text(encoding="utf-8")


def confirmed(text, *lines):
    for line in lines:
        assert f"\n# {line}" in text
        text = text.replace(f"\n# {line}", f"\n{line}")
    return text


def cells_of(study, text):
    settings = tomllib.loads(text)
    files = [CellFile(**file) for file in settings["experience"]]
    cells = read_cells(files, settings["study"].get("factors", []), lambda name: study.folder / name)
    assert cells.rejects.is_empty()
    return cells.frame


# Women have 3 and 5 deaths in 1,000 and 900 years, and men 4 and 7 in 800 and 700.
ROWS = "F,60,3,1000\nF,61,5,900\nM,60,4,800\nM,61,7,700\n"
LAYOUTS = {
    **{
        header: {"a.csv": f"{header}\n{ROWS}"}
        for header in (
            "sex,age,deaths,exposure",
            "Gender,Age Last Birthday,Number of Deaths,Exposed to Risk",
            "SEX,AGE,DTHS,ETR",
            "sex,x,Dx,Ex",
            "Sex,AttainedAge,ActualClaims,PersonYears",
            "sexe,âge,décès,exposition",
            "sex,age,death,pyears",
        )
    },
    "title": {"a.csv": "Deaths and exposure, 2019\n\n" + f"Sex,Age,Deaths,Population\n{ROWS}".replace(",", ";")},
    "numbered": {
        "a.csv": "id,sex,age,deaths,exposure\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split()))
    },
    "totals": {"a.csv": f"sex,age,deaths,exposure\nTotal,60,7,1800\nTotal,61,12,1600\n{ROWS}"},
    "totals of ages": {"a.csv": f"sex,age,deaths,exposure\nF,All ages,8,1900\nM,All ages,11,1500\n{ROWS}"},
    "issue age": {"a.csv": "Sex,Issue Age,Policy Year,Deaths,Exposure\n" + ROWS.replace(",6", ",60,")},
    "two files": {
        "d.csv": "sex,age,deaths\nF,60,3\nF,61,5\nM,60,4\nM,61,7\n",
        "e.csv": "Gender,Age,Exposure\nF,60,1000\nF,61,900\nM,60,800\nM,61,700\n",
    },
    "sexes across": {
        "a.csv": "Age,Female deaths,Male deaths,Deaths,Female exposure,Male exposure\n"
        "60,3,4,7,1000,800\n61,5,7,12,900,700\n"
    },
    "sexes across, two files": {
        "Deaths.txt": "Year Age Female Male Total\n2019 60 3 4 7\n2019 61 5 7 12\n",
        "Exposures.txt": "Year Age Female Male Total\n2019 60 1000 800 1800\n2019 61 900 700 1600\n",
    },
    "years across": {
        "deaths.csv": "sex,age,2018,2019\nF,60,1,2\nF,61,5,0\nM,60,2,2\nM,61,3,4\n",
        "population.csv": "sex,age,2018,2019\nF,60,500,500\nF,61,400,500\nM,60,400,400\nM,61,300,400\n",
    },
    "both across": {
        "a.csv": "age,D_F_2018,D_F_2019,D_M_2018,D_M_2019,E_F_2018,E_F_2019,E_M_2018,E_M_2019\n"
        "60,1,2,2,2,500,500,400,400\n61,5,0,3,4,400,500,300,400\n"
    },
    "ages across": {
        "deaths.csv": "year,sex,60,61\n2019,F,3,5\n2019,M,4,7\n",
        "exposure.csv": "year,sex,60,61\n2019,F,1000,900\n2019,M,800,700\n",
    },
    "a file for each sex": {
        "females.csv": "age,deaths,exposure\n60,3,1000\n61,5,900\n",
        "males.csv": "age,deaths,exposure\n60,4,800\n61,7,700\n",
    },
    "one column of values": {
        "a.csv": "sex,age,measure,value\n"
        + "".join("{0},{1},Deaths,{2}\n{0},{1},Exposure,{3}\n".format(*row.split(",")) for row in ROWS.split())
    },
    "bands of durations": {
        "a.csv": "Duration,sex,age,deaths,exposure\n" + "".join(f"1-5,{row}\n" for row in ROWS.split())
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_cells_once_its_exposure_is_chosen(study, layout):
    text = draft(study, LAYOUTS[layout])
    with pytest.raises(InputError, match="say which exposure"):
        cells_of(study, text)
    cells = cells_of(study, confirmed(text, CENTRAL)).group_by("sex", "age").agg(pl.sum("deaths", "central_exposure"))
    assert sorted(cells.rows()) == [
        ("F", 60, 3, 1000),
        ("F", 61, 5, 900),
        ("M", 60, 4, 800),
        ("M", 61, 7, 700),
    ]


def test_cells_with_an_issue_age_and_duration_are_not_policies(study):
    cells = cells_of(study, confirmed(draft(study, {"a.csv": AS_POLICIES}), CENTRAL))
    assert cells["deaths", "central_exposure", "deaths_amount"].sum().row(0) == (12, 9006, 1_200_000)


def test_bands_are_read_from_labels_and_offered_for_bare_ages(study):
    text = draft(study, {"a.csv": "Age group,Deaths,Exposure\n60-64,3,900\n65-69,5,800\n70+,9,700\n"})
    bands = [(60, 5), (65, 5), (70, None)]
    assert cells_of(study, confirmed(text, CENTRAL))["age", "age_width"].rows() == bands
    text = confirmed(draft(study, {"a.csv": "Age,Deaths,Exposure\n60,3,900\n65,5,800\n70,9,700\n"}), CENTRAL)
    with pytest.raises(InputError, match="rise in steps"):
        cells_of(study, text)
    assert cells_of(study, confirmed(text, "age_width = 5", "open_age = 70"))["age", "age_width"].rows() == bands


def test_figures_that_nothing_names_are_left_for_the_user(study):
    text = draft(study, {"a.csv": "age,Male,Female\n60,3,4\n61,5,7\n"})
    assert tomllib.loads(text)["experience"][0]["columns"] == {"age": "age"}
    assert '# deaths = "{sex}"\n# exposure = "{sex}"' in text


@pytest.mark.parametrize(
    "content",
    [
        "policy_id,birth_date,entry_date,exit_date,death,exposure\n"
        "1,1950-01-13,2015-01-01,2016-01-01,1,1\n2,1951-01-13,2015-01-01,2017-01-01,0,2\n",
        "Policy No,age,deaths,exposure\nA1,60,1,4.5\nA2,61,0,5\n",
        "entry_age,exit_age,death,exposure\n60,64.5,1,4.5\n61,66,0,5\n",
        "age,time,death\n60,4.5,1\n61,5,0\n62,1,2\n",
        "age,exposure,status\n60,4.5,D\n61,5,A\n",
        "age,duration,status,Claim amount,Amount exposed\n60,4.5,D,500,500\n61,5,A,0,900\n",
        "Member,DOB,Death benefit,Sum at risk\n1,1950-01-13,5000,4000\n2,1951-01-13,7000,6000\n",
    ],
)
def test_policies_with_such_headings_are_not_cells(study, content):
    assert "extracts" in tomllib.loads(draft(study, {"a.csv": content}))


@pytest.mark.parametrize(
    "content",
    [
        "age,died,exposure\n60,1,4.5\n61,0,5\n",
        "Policy No,age,claims,exposure\nA1,60,2,4.5\nA2,61,0,5\n",
        "Issue Age,Duration,Policies,Death Count\n60,4,120,1\n61,5,90,0\n",
    ],
)
def test_what_could_be_either_is_refused_with_the_flag_that_decides(study, content):
    study.write("a.csv", content)
    refusal = lifestudy("init", "a.csv", cwd=study.folder)
    assert refusal.returncode == 2
    for flag, section in zip(re.findall(r"--rows \w+", refusal.stderr), ("experience", "extracts"), strict=True):
        assert lifestudy("init", "a.csv", "--out", f"{section}.toml", *flag.split(), cwd=study.folder).returncode == 0
        assert section in tomllib.loads((study.folder / f"{section}.toml").read_text())


@pytest.mark.parametrize(
    "content",
    [
        "age_start,age_end,deaths\n60,64,12\n65,69,20\n",
        "Issue Age,Duration,Policies,Death Count\n60,4,120,3\n61,5,90,0\n",
        ",Deaths,,Exposure,\nAge,Male,Female,Male,Female\n60,3,2,900,800\n61,4,1,900,800\n",
        "Cohort,Deaths,Exposure\nA,12,900\nB,20,800\n",
    ],
)
def test_cells_whose_columns_are_not_all_found_are_still_not_policies(study, content):
    text = draft(study, {"a.csv": content})
    assert "experience" in tomllib.loads(text)
    assert "# not found" in text


def test_cells_and_policies_are_not_drafted_together(study):
    with pytest.raises(InputError, match=r"cells of deaths and exposure in .*a\.csv, but policies in .*b\.csv"):
        draft(study, {"a.csv": AS_POLICIES, "b.csv": "entry_age,exit_age,status\n60,61,death\n"})


def test_cells_given_as_an_extract_are_told_where_they_belong(study):
    with pytest.raises(InputError, match=r"list the file under \[\[experience\]\]"):
        study.run(f"sex,age,deaths,exposure\n{ROWS}".encode())
    columns = 'columns = { entry_age = "Issue_Age", status = "Death_Count" }'
    version = study.run(
        AS_POLICIES.encode(), study="", extract=f"{columns}\nstatuses = {{ death = [2], in_force = [0] }}"
    )
    assert any("[[experience]]" in warning for warning in version.manifest.warnings)


def run(study, text):
    study.file.write_text(text, encoding="utf-8")
    return study.run_again()


def test_the_industry_sample_gives_its_published_totals(study, shared):
    write_draft(shared / "data/grouped/ilec_sample.csv.gz", study.file, {})
    version = run(study, confirmed(study.file.read_text("utf-8"), CENTRAL, "factors = "))
    assert version.table("rejects").is_empty()
    totals = version.table("exposure").select(pl.sum("deaths", "central_exposure", "deaths_amount")).row(0)
    assert totals == (646, pytest.approx(63_638.778, abs=5e-4), 34_758_922)
    compared = version.table("actual_expected").filter(basis="VBT2015")
    assert compared["deaths"].sum() == 646
    assert compared["expected_deaths"].sum() == pytest.approx(551.0064, abs=5e-5)
    assert compared["expected_deaths_amount"].sum() == pytest.approx(38_211_656.03, abs=5e-3)


def test_the_two_files_of_the_united_kingdom_give_the_slope_of_a_glm(study, shared):
    write_draft(shared / "data/grouped/hmd_uk_*_1x1.txt.gz", study.file, {})
    lines = ("start", "end", "min_age", "max_age", CENTRAL, "[[models]]", "name", "laws", "formula")
    text = confirmed(study.file.read_text("utf-8"), *lines)
    text = text.replace("start = 1950", "start = 2019").replace("end = 2022", "end = 2019").replace("= 100", "= 96")
    terms = dict(run(study, text).table("model_parameters")["term", "estimate"].rows())
    (of_men,) = (estimate for term, estimate in terms.items() if "Age" in term and "sex.M" in term)
    assert terms["Age"] + of_men == pytest.approx(0.1092871, abs=5e-8)


def test_the_exposure_table_of_a_study_is_drafted_with_no_choice_left(study):
    rows = "1,1950-03-01,F,2015-01-01,2017-05-01,death,900,N\n2,1940-07-01,M,2014-01-01,,in_force,500,S"
    original = study.run(rows, header=f"{HEADER},amount,region", study=f'{PERIOD}\nfactors = ["region"]')
    study.file.unlink()
    write_draft(original.folder / "exposure.parquet", study.file, {})
    text = study.file.read_text("utf-8")
    assert CENTRAL not in text
    keys, tables = ["sex", "region", "age", "year"], [original, run(study, confirmed(text, "factors = "))]
    before, after = (version.table("exposure").sort(keys) for version in tables)
    assert_frame_equal(after.select(before.columns), before, check_dtypes=False)
