"""`fit-rates` on cells as they come. Where a message gives a flag, the test takes it from there."""

import io
import re
import shlex

import numpy as np
import polars as pl
import pytest

from pipeline import api
from tests.support.studies import lifestudy

FIT = "--deaths deaths --exposure exposure --law gompertz"
BANDS = list(
    zip(
        range(40, 100, 5),
        (878, 1431, 2315, 3697, 5786, 8753, 12529, 16374, 18449, 16338, 9828, 3206),
        (497986, 492322, 483126, 468345, 444975, 409010, 356059, 283538, 195216, 106140, 39483, 8043),
        strict=True,
    )
)
# Deaths at 60 and 61 in 1,000 years each: the force is 0.01 and 0.02 for women, and twice that for men.
WIDE = "age,Deaths F,Deaths M,Deaths,Years F,Years M\n60,10,20,30,1000,1000\n61,20,40,60,1000,1000\n"


def fit(study, words, content=None):
    if content is not None:
        study.write("a.csv", content)
    result = lifestudy("fit-rates", "a.csv", *shlex.split(words), "--format", "csv", cwd=study.folder)
    return pl.read_csv(io.StringIO(result.stdout)) if result.returncode == 0 else None, result.stderr


def lines(rows):
    return "age,deaths,exposure\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def q70(rates):
    return rates.filter(age=70)["qx"].item()


def test_bare_bands_get_a_warning_whose_flag_gives_the_right_rate(study):
    single, message = fit(study, f"{FIT} --show rates", lines(BANDS))
    assert q70(single) == pytest.approx(0.0344, abs=5e-5)
    rates, message = fit(study, f"{FIT} --show rates {re.search(r'--age-width 5', message)[0]}")
    assert q70(rates) == pytest.approx(0.02833, rel=0.02)
    assert not message
    assert fit(study, f"{FIT} --show rates --age-width 1")[0].equals(single)


def test_labelled_bands_need_no_flag_and_an_open_group_is_left_out(study):
    labelled = [(f"{age}-{age + 4}", *figures) for age, *figures in BANDS] + [("100+", 9999, 10)]
    rates, message = fit(study, f"{FIT} --show rates", lines(labelled))
    assert q70(rates) == pytest.approx(0.02833, rel=0.02)
    assert "the open group 100+ is left out" in message
    frame = pl.DataFrame(labelled, ["age", "d", "e"], orient="row")
    assert q70(api.fit_rates(frame, laws="gompertz", deaths="d", exposure="e").rates) == pytest.approx(q70(rates))


def test_uneven_bare_bands_give_back_their_law(study):
    # A stationary population, in which the force is constant within each year of age, as the fit takes it to be.
    force = np.exp(-10 + 0.09 * np.arange(130)) * np.expm1(0.09) / 0.09
    deaths = -1e6 * np.diff(np.exp(-np.append(0, force.cumsum())))
    starts = [50, 60, 65, 70, 80, 90]
    sums = (np.add.reduceat(each, starts).tolist() for each in (deaths, deaths / force))
    rows = list(zip(starts, *sums, strict=True))
    flag = re.search(r"--age-width \w+", fit(study, FIT, lines(rows))[1])[0]
    assert fit(study, f"{FIT} --show parameters {flag}")[0]["estimate"].to_list() == pytest.approx(
        [-10, 0.09], rel=1e-4
    )
    frame = pl.DataFrame(rows, ["age", "d", "e"], orient="row")
    with pytest.warns(UserWarning, match='age_width = "to_next"'):
        api.fit_rates(frame, laws="gompertz", deaths="d", exposure="e")
    fitted = api.fit_rates(frame, laws="gompertz", deaths="d", exposure="e", age_width="to_next")
    assert fitted.parameters["estimate"].to_list() == pytest.approx([-10, 0.09], rel=1e-4)


def test_a_combination_without_deaths_is_fitted_unless_it_has_a_term(study):
    rows = [
        f"{age},{sex},{smoker},{'0,20' if sex + smoker == 'FS' else f'{deaths},1000'}\n"
        for age, deaths in ((60, 5), (70, 13), (80, 36))
        for sex in "FM"
        for smoker in "NS"
    ]
    content = "age,sex,smoker,deaths,exposure\n" + "".join(rows)
    terms = dict(
        fit(study, f"{FIT} --formula 'Age + sex + smoker' --show parameters", content)[0]["term", "estimate"].rows()
    )
    assert [terms[term] for term in ("Age", "sex.M", "smoker.S")] == pytest.approx(
        [0.09973, 0.03779, -0.03779], abs=5e-6
    )
    assert "no deaths" in fit(study, f"{FIT} --formula 'Age + sex * smoker'")[1]


def test_sexes_side_by_side(study):
    words = "--deaths 'Deaths {sex}' --exposure 'Years {sex}' --law exponential --show parameters"
    assert fit(study, f"{words} --formula sex", WIDE)[0]["estimate"].to_list() == pytest.approx(np.log([0.015, 2]))
    assert fit(study, f"{words} --where sex=male")[0]["estimate"].to_list() == pytest.approx(np.log([0.03]))
    initial = fit(study, f"{words} --where sex=F --exposure-kind initial")[0]
    assert initial["estimate"].to_list() == pytest.approx(np.log([30 / 1985]))


def test_the_two_files_of_the_united_kingdom(shared):
    deaths, exposure = (shared / f"data/grouped/hmd_uk_{name}_1x1.txt.gz" for name in ("Deaths", "Exposures"))
    words = "--deaths Male --exposure Male --where Year=2019 --ages 60 95 --law gompertz --show parameters --format csv"
    result = lifestudy("fit-rates", deaths, "--exposure-file", exposure, *words.split())
    assert pl.read_csv(io.StringIO(result.stdout))["estimate"][1] == pytest.approx(0.1092871, abs=5e-8)
    assert not result.stderr


def test_a_year_that_one_file_lacks_is_not_pooled(study):
    study.write("e.csv", "year,age,exposure\n2018,60,1000\n2019,60,1000\n")
    words = "--deaths deaths --exposure exposure --exposure-file e.csv --law exponential --show parameters"
    message = fit(study, words, "year,age,deaths\n2019,60,10\n")[1]
    assert "e.csv has year 2018, which a.csv lacks" in message
    flag = re.search(r"--where \w+=VALUE", message)[0].replace("VALUE", "2019")
    assert fit(study, f"{words} {flag}")[0]["estimate"].to_list() == pytest.approx(np.log([0.01]))


PLAIN = "age;deaths;exposure;region\n60;10;1000;Süd\n61;0;1000;Süd\n"


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        (PLAIN.encode("cp1252"), r"--encoding cp1252"),
        (PLAIN.encode("cp850"), r"--encoding cp850"),
        (PLAIN.encode("utf-16-be"), r"--encoding utf-16-be"),
        (PLAIN.replace("1000", "1.000"), r"--decimal ,"),
        (PLAIN.replace(";0;", ";;"), r"--blanks-are-zero"),
    ],
)
def test_advice_is_given_as_flags_that_work(study, content, flag):
    words = "--deaths deaths --exposure exposure --where region=Süd --law exponential --show parameters"
    assert flag in fit(study, words, content)[1]
    terms, message = fit(study, f"{words} {flag}")
    assert (terms["estimate"].to_list(), message) == (pytest.approx(np.log([0.005])), "")


def test_columns_that_are_not_named_and_ages_that_are_not_fitted_may_hold_anything(study):
    content = "age,sex,year,duration,deaths,exposure\n"
    content += "60,1,2015-19,0,10,1000\n61,2,2015-19,1-5,0,1000\n62,1,,,.,3\n63,1,,,1,0\n"
    words = "--deaths deaths --exposure exposure --law exponential --show parameters"
    assert fit(study, f"{words} --ages 60 61", content)[0]["estimate"].to_list() == pytest.approx(np.log([0.005]))
    assert re.search(r"deaths must be a number.*1 row \(3\)", fit(study, words)[1])
    assert "deaths but no exposure at age 63" in fit(study, f"{words} --blanks-are-zero")[1]


def test_a_table_of_q_may_label_its_ages(study):
    words = "--q qx --law exponential --show rates"
    rates, message = fit(study, words, "age,qx\n0–1,0.1\n1–2,0.1\n2–3,0.1\n3 and over,1\n")
    assert rates["age", "qx"].rows() == [(age, pytest.approx(0.1)) for age in range(3)]
    assert "3+ is left out" in message
    assert "bands of ages need deaths and exposure" in fit(study, words, "age,qx\n0-4,0.1\n5-9,0.1\n")[1]


def test_amounts_weight_the_absolute_loss(study):
    words = "--deaths d --exposure e --amounts a --loss weighted_absolute --law exponential --show parameters"
    for amounts, force in (((1, 900), 0.02), ((900, 1), 0.01)):
        terms, _ = fit(study, words, "age,d,e,a\n60,10,1000,{}\n61,20,1000,{}\n".format(*amounts))
        assert terms["estimate"].item() == pytest.approx(np.log(force), abs=1e-5)


@pytest.mark.parametrize(("kind", "years"), [("central", (100, 0.4)), ("initial", (98.5, 0.2))])
def test_the_command_and_the_function_judge_a_cell_once_its_rows_are_added_up(study, kind, years):
    frame = pl.DataFrame({"age": 60, "sex": list("FFM"), "d": [2, 1, 1], "e": [100.0, 0, 0.4]})
    words = f"--deaths d --exposure e --exposure-kind {kind} --formula sex --law exponential --show parameters"
    fitted = api.fit_rates(frame, "sex", "exponential", deaths="d", exposure="e", exposure_kind=kind)
    for terms in (fit(study, words, frame.write_csv())[0], fitted.parameters):
        assert terms["estimate"].cum_sum().to_list() == pytest.approx(np.log([3 / years[0], 1 / years[1]]))
