import re
from pathlib import Path

import numpy as np
import polars as pl
import pymort
import pytest

from pipeline import api
from pipeline.core.errors import DataCheckError, InputError
from tests.support.trials import seeds

FILES = sorted((Path(pymort.__file__).parent / "table_xml").glob("t*.xml"))
MORTALITY = re.compile(r"Mortality|CET|Group Life|AD&D|Projection Scale")


def reason_holds(reason, theirs, tables):
    """Whether a refusal is true of the file, as pymort reads it."""
    about = theirs.ContentClassification
    frames = [table.Values.reset_index() for table in tables]
    axes = [[axis.AxisName.strip().lower() for axis in table.MetaData.AxisDefs] for table in tables]
    claims = {
        r"holds (\d+) tables": lambda found: len(tables) == int(found[1]) > 1,
        "numbers of survivors": lambda _: max(frame["vals"].max() for frame in frames) > 1,
        "selection factors|claim costs|persistency": lambda found: found[0].rstrip("s") in about.ContentType.lower(),
        "holds factors": lambda _: "factors" in about.TableName.lower(),
        "values from": lambda _: any(not frame["vals"].between(0, 1).all() for frame in frames),
        r"steps of up to (\d+)": lambda found: any(
            int(found[1]) in np.diff(np.unique(frame[key])) for frame in frames for key in frame.columns[:-1]
        ),
        "its axes are (.*), not age": lambda found: (
            found[1].split(" and ") in [names[: found[1].count(" and ") + 1] for names in axes]
        ),
        "abridged": lambda _: "Abridged" in about.TableName,
        "duration of claim": lambda _: about.ContentType in ("Claim Termination", "Disability Recovery"),
        "years count duration": lambda _: (
            any("year" in names for names in axes) and frames[0].iloc[:, :2].max().max() < 1000
        ),
        "shares surviving": lambda _: (frames[0].query("Age == 0")["vals"] == 1).all(),
    }
    return any(check(found) for pattern, check in claims.items() if (found := re.search(pattern, reason)))


def assert_same_values(ours, tables):
    expected = [table.Values.reset_index() for table in tables]
    assert ours.rates["rate"].to_list() == [value for frame in expected for value in frame["vals"]]
    last = ours.rates.tail(len(expected[-1]))
    if expected[-1].shape[1] == 2 and not last["age"].has_nulls():
        assert last["age"].to_list() == list(expected[-1]["Age"] + 15 * ("Manulife Extensions" in ours.name))


@pytest.mark.parametrize("share", seeds(8, [0]))
def test_every_published_table_loads_as_pymort_reads_it_or_is_truthfully_refused(share):
    assert len(FILES) == 3012
    for path in FILES[share::8]:
        theirs = pymort.MortXML(path.read_text(encoding="utf-8"))
        choices = [(None, theirs.Tables)]
        while choices:
            number, tables = choices.pop()
            try:
                assert_same_values(api.standard_table(path, table=number), tables)
                continue
            except InputError as error:
                reason = str(error).rpartition("): ")[2] if "Choose one with" not in str(error) else str(error)
            assert reason_holds(reason, theirs, tables), f"{path.name}: {reason}"
            if "Choose one with" in reason:
                choices += [(n, [table]) for n, table in enumerate(tables, 1)]
            elif MORTALITY.search(theirs.ContentClassification.ContentType):
                assert re.search("steps of|abridged|factors|surviving|axes are month|count duration", reason), (
                    f"{path.name}: {reason}"
                )


def cells(**columns):
    return pl.DataFrame(columns)


def test_select_rates_by_issue_age_and_policy_year():
    table, (select, ultimate) = (
        api.standard_table("soa:3265"),
        (t.Values["vals"] for t in pymort.MortXML.from_id(3265).Tables),
    )
    found = table.look_up(cells(age=[40, 64, 65, 96], issue_age=[40, 40, 40, 96], duration=[1, 25, 26, 1]))
    assert found == pytest.approx([select[40, 1], select[40, 25], ultimate[65], np.nan], nan_ok=True)
    assert (table.age_basis, table.select_period) == ("nearest", 25)


@pytest.mark.parametrize(
    ("identity", "cell"),
    [(1447, (40, 1)), (1041, (40, 2)), (2361, (41, 2)), (2360, (41, 2))],
    ids=["durations from 0", "misspelt axis", "by attained age", "the same without saying so"],
)
def test_the_second_policy_year_of_oddly_written_tables(identity, cell):
    found = api.standard_table(f"soa:{identity}").look_up(cells(age=[41], issue_age=[40], duration=[2]))
    assert found[0] == pymort.MortXML.from_id(identity).Tables[0].Values["vals"][cell]


def test_ultimate_rates_listed_by_issue_age_follow_on_from_the_select_ones():
    found = api.standard_table("soa:3601").look_up(cells(age=[59, 60], issue_age=[45, 45], duration=[15, 16]))
    assert list(found) == [0.01002, 0.01189]


def test_improvement_multiplies_forward_divides_back_and_holds_its_last_rates():
    scale, rate = api.standard_table("soa:3610"), pymort.MortXML.from_id(3610).Tables[0].Values["vals"]
    found = scale.improvement(np.array([70, 70, 70, 10]), np.array([2012, 2014, 2010, 2013]), 2012)
    forward, back = (1 - rate[70, 2013]) * (1 - rate[70, 2014]), (1 - rate[70, 2011]) * (1 - rate[70, 2012])
    assert found == pytest.approx([1, forward, 1 / back, 1 - rate[20, 2013]])
    assert scale.improvement(np.array([70]), np.array([2050]), 2040) == pytest.approx((1 - rate[70, 2036]) ** 10)
    assert api.standard_table("soa:2583").improvement(np.array([70]), np.array([2015]), 2012) == pytest.approx(0.985**3)


def test_a_select_table_in_csv(study):
    table = api.standard_table(study.write("t.csv", "x,duration,q(x)\n60,1,0.01\n60,,0.03\n61,Ultimate,0.04\n"))
    assert list(table.look_up(cells(age=[60, 61], issue_age=[60, 60], duration=[1, 2]))) == [0.01, 0.04]


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        ("age,qx\n60,99000\n", DataCheckError, "not a number from 0 to 1"),
        ("age,qx\n60,0.1\n60,0.2\n", DataCheckError, "several rates"),
        ("age,qx\n60,0.1\n65,0.2\n70,0.3\n", DataCheckError, "not single years"),
        ("age,lx\n60,1\n", InputError, "no column gives qx"),
        ("<XTbML><Table>", InputError, "not well-formed"),
        ("<html/>", InputError, "no XTbML table"),
    ],
)
def test_what_is_not_a_table_of_rates_is_named(study, content, error, message):
    with pytest.raises(error, match=message):
        api.standard_table(study.write("t.txt", content))
