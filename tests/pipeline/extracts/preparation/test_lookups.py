from datetime import date

import pytest

from pipeline.changes.origins import changed_inputs
from pipeline.core.errors import InputError
from pipeline.settings.loading import load_configuration
from tests.support.prepared import BOOK, COLUMNS, derive, is_private, prepared
from tests.support.studies import PERIOD

MISSING = "(missing)"
POSTCODES = "pcd,Quintile,unused\nAB1  2CD,1,x\nef3 4gh,5,y\n,3,z\n,4,z\n"
LOOKUP = '[[lookups]]\npath = "lookup.csv"\non = { postcode = "pcd" }\ncolumns = { deprivation = "Quintile" }\n'
FACTOR = 'factors = ["deprivation"]'


def look_up(study, content, on, lines='factors = ["x"]', more="", **given):
    study.write("lookup.csv", content)
    return prepared(study, lines, more=f'[[lookups]]\npath = "lookup.csv"\non = {on}\ncolumns = ["x"]\n{more}', **given)


def test_postcodes_match_in_any_case_and_spacing_and_no_match_is_missing(study):
    study.write("lookup.csv", POSTCODES)
    rows, (warning,) = prepared(study, FACTOR, more=LOOKUP)
    assert rows["factor_0"].to_list() == ["1", "5", MISSING]
    assert "1 row (0 dead; first row 3) with no match on postcode in lookup.csv" in warning
    assert is_private(warning)


@pytest.mark.parametrize(
    ("content", "on", "levels"),
    [
        ("k,x\nAB12CD,a\nzz99zz,c", '{ Home = "k" }', ["a", MISSING, "c"]),
        ("plan,x\nwhole,a\nterm,b\n,c", '"plan"', ["a", MISSING, MISSING]),
        ("term,x\n5.0,a\n20.0,b\n0100,c", '"term"', ["a", "b", MISSING]),
        ("amount,x\n4000,a\n9000.00,b", '"amount"', ["a", "b", MISSING]),
        ("sex,term,x\nFemale,5,a\nm,5,b\nm,100,c", '["sex", "term"]', ["a", MISSING, "c"]),
        ("entry_date,x\n13/01/2015,a\n01/06/2016,c", '"entry_date"', ["a", MISSING, "c"]),
        ("area,x\nAB,a\nef,b", '"area"', ["a", "b", MISSING]),
    ],
)
def test_keys_of_each_kind(study, content, on, levels):
    rows, _ = look_up(study, content, on, 'factors = ["x"]\nderived = { area = "left(postcode, 2)" }')
    assert rows["factor_0"].to_list() == levels


def test_expressions_read_a_column_as_its_own_file_writes_it(study):
    content = "policy_id;x\nA;1.250\nB;0,5\nC;-1"
    more = 'decimal = ","\nnone_markers = [-1]'
    rows, _ = look_up(study, content, '"policy_id"', derive(y="x * 2", z="x IS NULL"), more)
    assert rows["factor_0", "factor_1"].rows() == [("2500", "false"), ("1", "false"), (MISSING, "true")]
    with pytest.raises(InputError, match=r"lookup\.csv: x in row 1 has two readings"):
        look_up(study, "policy_id;x\nA;1.250", '"policy_id"', derive(y="x * 2"))


def test_one_look_up_can_key_another_and_a_pattern_is_one_look_up(study):
    study.write("regions_1.csv", "x,region\na,north")
    study.write("regions_2.csv", "region,x\nsouth,b")
    second = '[[lookups]]\npath = "regions_*.csv"\non = "x"\ncolumns = ["region"]'
    rows, _ = look_up(study, "policy_id,x\nA,a\nB,b\nC,a", '"policy_id"', 'factors = ["region"]', second)
    assert rows["factor_0"].to_list() == ["north", "south", "north"]


def test_a_key_that_tells_the_outcome_gets_a_warning(study):
    (warning,) = look_up(study, "k,x\ndeath,a\nin_force,b", '{ State = "k" }')[1]
    assert "The factor x reads status" in warning


@pytest.mark.parametrize(
    ("content", "lookup", "words"),
    [
        (POSTCODES + "ab12cd,2,x", LOOKUP, "lookup.csv: rows 1, 5 have the same pcd, case and spacing aside"),
        (POSTCODES + "ef3 4gh,5,y", LOOKUP, "rows 2, 5 have the same pcd"),
        (POSTCODES + "ZZ9 9ZZ,2,x,y", LOOKUP, "lookup.csv row 5: the number of fields"),
        ("AB1 2CD,1\nEF3 4GH,5", LOOKUP, "Give the file a header line"),
        ("pcd,Quintile\n", LOOKUP, "a header but no rows"),
        (POSTCODES, LOOKUP.replace("Quintile", "Quintil"), "Did you mean 'Quintile'"),
        (POSTCODES, LOOKUP.replace("postcode", "postcod"), "lookups[1].on: policies.csv has no field or column"),
        (POSTCODES, LOOKUP.replace("Quintile", "pcd"), "would show the postcode"),
        ("pcd,Quintile\nAB1  2CD,AB1 2CD\n", LOOKUP, "would show the postcode"),
        (POSTCODES, LOOKUP.replace("lookup.csv", "lost.csv"), "lost.csv"),
        (POSTCODES, LOOKUP * 2, "'deprivation' appears twice"),
        (POSTCODES, LOOKUP + "delimeter = ';'", "Did you mean 'delimiter'"),
    ],
)
def test_a_bad_look_up_is_explained_without_quoting_data(study, content, lookup, words):
    study.write("lookup.csv", content)
    with pytest.raises(InputError) as error:
        prepared(study, FACTOR, more=lookup)
    assert words in str(error.value)
    assert is_private(error.value)


def test_a_look_up_is_an_input_but_its_rows_are_not_the_studys(study):
    study.write("policies.csv", BOOK)
    study.write("lookup.csv", POSTCODES)
    extract = f'[[extracts]]\npath = "policies.csv"\n{COLUMNS}'
    first = study.run_settings(
        f'partitions = 3\nmemory_limit = "1GB"\n[study]\n{PERIOD}\n{FACTOR}\n{extract}\n{LOOKUP}'
    )
    assert [(file.path, file.rows) for file in first.manifest.inputs] == [("policies.csv", 3)]
    assert [(file.path, file.rows) for file in first.manifest.lookups] == [("lookup.csv", 4)]
    study.write("lookup.csv", POSTCODES.replace(",5,", ",2,"))
    second = study.run_again()
    assert second.table("exposure").filter(deaths=1)["deprivation"].to_list() == ["2"]
    changes = changed_inputs(first.manifest, second.manifest)
    assert changes["source", "status"].rows() == [("policies.csv", "same"), ("lookup.csv", "changed")]


def test_dates_are_written_into_the_paths_of_look_ups_and_indexes(study):
    revalue = 'revalue = { index = "cpi_{year_end:%Y}.csv", to = "{year_end}" }'
    lookup = LOOKUP.replace("lookup.csv", "areas_{month_end:%Y%m}.csv")
    file = study.configure(f'[[extracts]]\npath = "policies.csv"\n{revalue}\n{lookup}')
    settings = load_configuration(file, date(2021, 3, 5)).settings
    revalue = settings.extracts[0].revalue
    assert settings.lookups[0].path == "areas_202102.csv"
    assert (revalue.index.path, revalue.to) == ("cpi_2020.csv", date(2020, 12, 31))
