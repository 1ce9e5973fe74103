"""What a table's reader is told where the experience could not give all that it seems to."""

import tomllib

import polars as pl
import pytest
from polars import col

from pipeline import api
from pipeline.core.errors import InputError
from tests.support.select_book import PERIOD, select_book, standard_table
from tests.support.studies import Study, lifestudy

GLMS = {
    "by sex": 'formula = "sex * duration + sex * age"\nbands = { duration = [2, 3] }',
    "aliased": 'formula = "plan + channel"\nheld_out_share = 0.2',
}
MORE = '[[expected]]\nname = "standard"\ntables = "q.csv"\n'
MORE += '[[graduations]]\nname = "rates"\n[[life_tables]]\nname = "graduated"\ngraduation = "rates"\n'
MORE += "".join(
    f'[[glms]]\nname = "{name}"\nexpected = "standard"\n{lines}\n[[life_tables]]\nname = "{name}"\nglm = "{name}"\n'
    for name, lines in GLMS.items()
)


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    """No woman dies in her second policy year, each plan has its own channel, and a third of the lives are rated."""
    study, rows = Study(tmp_path_factory.mktemp("warned")), pl.read_csv(select_book(1500), try_parse_dates=True)
    is_spared = (col("exit_date") - col("entry_date")).dt.total_days().is_between(360, 735) & (col("sex") == "F")
    rows = rows.filter(~is_spared.fill_null(False)).with_columns(
        channel=col("plan").str.len_chars(), rating=1 + (col("policy_id") % 3 == 0)
    )
    study.write("q.csv", standard_table())
    lines, extract = f'{PERIOD}factors = ["plan", "channel"]', 'columns = { rating = "rating" }'
    return study, study.run(rows.write_csv().encode(), study=lines, extract=extract, more=MORE)


@pytest.mark.parametrize(
    ("words", "table"),
    [
        ("has none in policy year 2 for sex = F", "by sex"),
        ("2 risk cells with no exposure", "aliased"),
        ("without held_out_share", "aliased"),
        ("count them twice", "graduated"),
    ],
)
def test_only_the_table_concerned_has_the_warning(book, words, table):
    [warning] = [warning for warning in book[1].manifest.warnings if words in warning]
    assert warning.startswith(f"Life table {table} ")


def test_a_cell_that_lacks_a_select_year_is_not_exported_with_a_shorter_period(book):
    study, version = book
    printed = lifestudy("export", study.file, "by sex", "--select", "--out", study.folder / "select.csv").stdout
    assert "leaves out 1 risk cell" in printed
    assert list(tomllib.loads(printed.partition("\n")[2])["expected"][0]["tables"]) == ["M"]
    assert set(version.table("life_tables").filter(life_table="by sex")["sex"]) == {"F", "M"}


def test_an_export_that_has_no_marks_counts_the_extrapolated_rates(book):
    study, version = book
    marks = version.table("life_tables").filter(life_table="aliased")["extrapolated"]
    printed = lifestudy("export", study.file, "aliased", "--out", study.folder / "ultimate.xml").stdout
    assert f"Of its {marks.len()} rates, {marks.sum()} are extrapolated" in printed


def test_the_one_curve_of_an_interaction_is_named_in_the_report(book):
    assert "For M. With 95% confidence intervals." in (book[1].folder / "report.html").read_text()


def test_the_advice_for_rates_by_policy_year_alone_works(study):
    with pytest.raises(InputError, match="under the headings Issue age, 1, 2"):
        api.standard_table(study.write("q.csv", "duration,qx\n1,0.02\n2,0.03\n"))
    study.write("q.csv", "Issue age,1,2\n" + "".join(f"{age},0.02,0.03\n" for age in range(50, 90)))
    more = '[[expected]]\nname = "e"\ntables = "q.csv"\n[[glms]]\nname = "g"\nexpected = "e"\n'
    more += '[[life_tables]]\nname = "t"\nglm = "g"\n'
    with pytest.raises(InputError, match="no ultimate rates"):
        study.run(select_book(300), more=more)
    assert study.run(select_book(300), more=more + "issue_age = 60").table("life_tables")["age"].to_list() == [60, 61]
