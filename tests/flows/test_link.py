import polars as pl
import pytest

from flows.study.link import run_link
from pipeline.core.errors import InputError
from pipeline.settings.loading import Configuration, load_configuration
from pipeline.store.versions import open_version
from tests.support.studies import LENIENT, REPOSITORY, lifestudy, warned

PEOPLE = """
    policy_id,forename,surname,postcode,birth_date
    A,Edith,Quarrie,QA1 1AA,1950-03-04
    B,E,Quarrie,QA1 1AA,1950-03-04
    C,Edith,Quarrie,QA1 1AA,1950-13-44
    D,Osric,Vane,QB2 2BB,
"""
EXTRACT = '[[extracts]]\npath = "people.csv"\n'


def link(study, people, settings=EXTRACT):
    study.write("people.csv", people)
    return open_version(study.store, run_link(load_configuration(study.configure(settings))))


def test_the_command_summarises_and_show_reads_the_version(study):
    link(study, PEOPLE.replace("B,E,", "B,Zoe,"))
    study.write("people.csv", PEOPLE)
    done = lifestudy("link", study.file)
    assert done.returncode == 0, done.stderr
    assert "3, of which 1 have several" in done.stdout
    assert "1 merge and 0 splits since version 1" in done.stdout
    assert "kept 2 records (first row 3) with no usable birth date" in done.stderr
    shown = lifestudy("show", study.file, "policy_lives", "--format", "csv").stdout
    assert pl.read_csv(shown.encode())["life_id"].to_list() == [1, 1, 3, 4]
    assert not [word for word in ("Edith", "Quarrie", "QA1", "1950") if word in done.stdout + done.stderr + shown]


def test_broken_rows_and_shared_policy_ids_are_rejected(study):
    version = link(study, PEOPLE + "    A,Ida,Moss,QC3 3CC,1960-01-01\n    E,Ida\n", EXTRACT + LENIENT)
    assert version.table("rejects")["row", "rule"].rows() == [
        (1, "policy_id_on_different_people"),
        (5, "policy_id_on_different_people"),
        (6, "wrong_field_count"),
    ]
    assert version.table("policy_lives")["policy_id"].to_list() == ["B", "C", "D"]


@pytest.mark.parametrize(
    ("people", "more", "words"),
    [
        ("policy_id,birth_date\nA,1950-01-01\n", "", "nothing can match"),
        (PEOPLE, 'columns = { policy_id = "surname", client_id = "policy_id" }', "must not appear in results"),
    ],
)
def test_files_that_cannot_be_linked_are_refused(study, people, more, words):
    with pytest.raises(InputError, match=words):
        link(study, people, EXTRACT + more)


@pytest.mark.parametrize(
    ("name", "records", "person", "warning"),
    [("febrl2", 5000, r"rec-(\d+)", "kept 120 records"), ("historical", 50_578, r"(Q\d+)", "no usable birth date")],
)
def test_the_public_duplicate_sets_run_from_settings_alone(shared, tmp_path, name, records, person, warning):
    kept = load_configuration(REPOSITORY / f"tests/settings/link_{name}.toml")
    configuration = Configuration(kept.settings.model_copy(update={"store": str(tmp_path)}), kept.file)
    version = open_version(configuration.study_folder, run_link(configuration))
    lives = version.table("policy_lives").with_columns(person=pl.col("policy_id").str.extract(person))
    merges = records - lives["life_id"].n_unique()
    assert lives.height == records
    assert version.table("merges_by_rule")["merges"].sum() == merges > records / 10
    assert lives.n_unique(["life_id", "person"]) - lives["life_id"].n_unique() < merges / 100
    assert warned(version, warning)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("birth_date", "X,11,1950-01-01\nY,22,1960-01-01\nZ,33,1970-01-01"),
        ("sex", "X,11,F\nY,22,M\nZ,33,F"),
        ("note", "X,11,a\nY,22,b\nZ,33,c"),
    ],
)
def test_a_file_without_sexes_or_birth_dates_is_matched_on_what_it_has(study, header, rows):
    study.write("other.csv", f"policy_id,national_id,{header}\n{rows}\n")
    people = "policy_id,national_id,birth_date,sex\nA,11,1950-01-01,F\nB,22,1960-01-01,M\nC,44,1970-01-01,F\n"
    version = link(study, people, EXTRACT + '[[extracts]]\npath = "other.csv"\n')
    lives = version.table("policy_lives").group_by("life_id").agg(pl.col("policy_id").sort().str.join())
    assert sorted(lives["policy_id"]) == ["AX", "BY", "C", "Z"]


def test_a_record_without_a_sex_does_not_join_two_that_differ_in_it(study):
    study.write("other.csv", "policy_id,client_id,national_id,birth_date\nX,1,11,1950-01-01\n")
    people = "policy_id,national_id,birth_date,sex\nA,11,1950-01-01,F\nB,11,1950-01-01,M\n"
    version = link(study, people, EXTRACT + '[[extracts]]\npath = "other.csv"\n')
    assert version.table("policy_lives")["life_id"].n_unique() == 3
    assert version.table("conflicts")["policy_id", "conflict"].rows() == [("X", "ambiguous_match")]


def test_link_follows_the_latest_snapshot_and_decisions_without_birth_dates(study):
    for year, amount in ((2018, 9000), (2020, 100)):
        study.write(f"{year}.csv", f"policy_id,surname,birth_date,amount\nA,Ash,1950-01-01,{amount}\nB,Oak,,20\n")
    study.write(
        "decisions.csv", "source,policy_id,other_source,other_policy_id,decision\n2018.csv,A,2018.csv,B,must_link"
    )
    extracts = "".join(f'[[extracts]]\npath = "{y}.csv"\nsystem = "s"\nas_at = {y}-12-31\n' for y in (2018, 2020))
    done = lifestudy("link", study.configure(extracts + '[deduplication]\ndecisions = { path = "decisions.csv" }'))
    assert done.returncode == 0, done.stderr
    assert open_version(study.store, None).table("policies_per_life").row(0)[:4] == (100, 200, 1, 2)
