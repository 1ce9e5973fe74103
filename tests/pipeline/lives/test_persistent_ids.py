import shutil

import pytest
from polars.testing import assert_frame_equal

from flows.steps import all_steps, run_steps
from flows.study.stored_model import restore_model
from pipeline.core.errors import InputError, LifestudyError
from pipeline.run.input_hashes import hash_inputs
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book
from pipeline.store.records import RunRecord
from pipeline.store.versions import version_numbers
from pipeline.store.work import work_folder
from tests.support.studies import HEADER, LENIENT, PERIOD, warned

COLUMNS = HEADER + ",client_id"


def lines(policies):
    """Rows from `policy:client` pairs."""
    pairs = (pair.split(":") for pair in policies.split())
    return "\n".join(f"{policy},1950-01-01,F,2015-01-01,,in_force,{client}" for policy, client in pairs)


def run(study, policies):
    return study.run(lines(policies), header=COLUMNS)


def run_files(study, files, systems=()):
    for name, policies in files.items():
        study.write(name, f"{COLUMNS}\n{lines(policies)}\n")
    declared = {name: f'system = "{system}"' for name, system in zip(files, systems, strict=False)}
    extracts = "".join(f'[[extracts]]\npath = "{name}"\n{declared.get(name, "")}\n' for name in files)
    return study.run_settings(f"[study]\n{PERIOD}\n{extracts}")


def ids(version):
    return dict(version.table("policy_lives")["policy_id", "life_id"].rows())


def assert_same_tables(first, second):
    assert first.manifest.tables == second.manifest.tables


def test_a_life_keeps_its_id_as_it_gains_and_loses_policies(study):
    assert ids(run(study, "B:x C:x D:y")) == {"B": 1, "C": 1, "D": 2}
    version = run(study, "A0:z A1:y C:x D:y")
    assert ids(version) == {"A0": 3, "A1": 2, "C": 1, "D": 2}
    assert version.table("life_changes").is_empty()
    assert version.table("spells")["life_id"].to_list() == [1, 2, 3]


def test_merges_and_splits_are_listed_and_a_rerun_changes_nothing(study):
    run(study, "A:p B:q C:q D:r E:r F:r")
    changed = run(study, "A:q B:q C:q D:s E:r F:r")
    assert ids(changed) == {"A": 2, "B": 2, "C": 2, "D": 4, "E": 3, "F": 3}
    assert changed.table("life_changes").rows() == [
        (1, "merge", 1, 2, 1),
        (1, "merge", 2, 2, 2),
        (1, "split", 3, 3, 2),
        (1, "split", 3, 4, 1),
    ]
    assert_same_tables(changed, run(study, "F:r E:r D:s C:q B:q A:q"))


def test_lives_that_swap_policies_never_share_an_id(study):
    run(study, "A:p B:p C:q D:q")
    found = ids(run(study, "A:p B:q C:p D:q"))
    assert found["A"] == found["C"] == 1 != found["B"] == found["D"]


def test_a_life_keeps_its_id_when_most_of_its_policies_join_a_larger_life(study):
    run(study, "A:p B:p C:p D:q E:q F:q")
    changed = run(study, "A:p B:p C:p D:p E:p F:q")
    assert ids(changed) == dict.fromkeys("ABCDE", 1) | {"F": 2}
    assert changed.table("life_changes").rows() == [
        (1, "merge", 1, 1, 3),
        (1, "merge", 2, 1, 2),
        (1, "split", 2, 1, 2),
        (1, "split", 2, 2, 1),
    ]


def test_a_retired_id_is_never_used_again(study):
    for policies in ("A:p B:q C:r", "A:p B:p"):
        run(study, policies)
    study.run_again(force=True)
    for name in ("v0001", "v0002"):
        shutil.rmtree(study.store / name)
    assert ids(run(study, "A:p B:q D:s")) == {"A": 1, "B": 4, "D": 5}


def test_row_numbers_carry_nothing(study):
    def without_ids(*years):
        rows = "\n".join(f"{year}-01-01,F,2015-01-01,,in_force" for year in years)
        return study.run(rows, header=HEADER.removeprefix("policy_id,"))

    assert ids(without_ids(1950, 1951)) == {"1": 1, "2": 2}
    assert ids(without_ids(1951, 1950)) == {"2": 1, "1": 2}
    assert ids(without_ids(1950, 1952)) == {"1": 3, "2": 4}
    assert ids(run(study, "1:p 2:q")) == {"1": 5, "2": 6}


def test_a_rerun_is_identical_with_blank_ids_and_rejected_lives(study):
    run(study, "A:p B:q C:q D:r")
    rows = lines("A:p :z B:q D:r") + "\nC,1950-01-01,F,2015-01-01,2016-01-01,death,q"
    first = study.run(rows, header=COLUMNS, more=LENIENT + '[deduplication]\nconflicts = "reject"')
    second = study.run_again(force=True)
    assert ids(first) == {"A": 1, "D": 3, "row 2": 5}
    assert first.table("conflicts")["life_id"].to_list() == [4]
    assert_same_tables(first, second)


def test_a_lone_extract_may_change_its_name_and_gain_a_system(study):
    run_files(study, {"old.csv": "B:p C:q"})
    renamed = run_files(study, {"new.csv": "A:r C:q"})
    assert ids(renamed) == {"A": 3, "C": 2}
    assert not warned(renamed, "system")
    assert ids(run_files(study, {"x.csv": "A:r", "y.csv": "C:q"}, ["main", "main"])) == {"A": 3, "C": 2}
    other = run_files(study, {"x.csv": "A:r"}, ["another"])
    assert ids(other) == {"A": 4}
    assert warned(other, "Found only 0 of the 2 policies of v0003")


@pytest.mark.parametrize(
    ("names", "systems", "expected"),
    [
        (["term_2025.csv", "annuity_2025.csv"], [], [2, 1]),
        (["x.csv", "y.csv"], ["term", "annuity"], [2, 1]),
        (["x.csv", "y.csv"], [], [3, 4]),
    ],
)
def test_systems_with_the_same_policy_ids_are_not_confused(study, names, systems, expected):
    run_files(study, {"annuity_2024.csv": "1:p", "term_2024.csv": "1:q"}, systems[::-1])
    version = run_files(study, dict(zip(names, ["1:q", "1:p"], strict=True)), systems)
    found = dict(version.table("policy_lives")["source", "life_id"].rows())
    assert [found[name] for name in names] == expected
    assert warned(version, "no life id is carried") == (expected == [3, 4])


def test_a_changed_table_is_not_built_on(study):
    path = run(study, "A:p").table_path("policy_lives")
    path.chmod(0o644)
    path.write_bytes(b"")
    with pytest.raises(InputError, match="life ids cannot be carried"):
        run(study, "A:p")


def test_overlapping_runs_cannot_give_one_id_to_two_lives(study):
    run(study, "A:p")
    study.write("policies.csv", f"{COLUMNS}\n{lines('A:p B:q')}\n")
    configuration = load_configuration(study.file)
    *steps, writing = all_steps(configuration.settings)
    with work_folder(configuration) as work:
        work.put(RunRecord(flow="annual_study", flow_code=""))
        hash_inputs(work)
        run_steps(steps, work)
        run(study, "A:p C:r")
        with pytest.raises(LifestudyError, match="Run this one again"):
            writing.run(work)
    assert version_numbers(study.store) == [1, 2]


def test_history_changes_no_figure_and_an_earlier_model_can_be_restored(study):
    book = simulate_book(Book(lives=1500, seed=2))
    model = '[[models]]\nname = "m"\nlaws = ["gompertz"]'
    first = study.run(book.write_csv().encode(), more=model)
    restored = restore_model(study.file, 1, None).data.spells
    study.run(book.tail(500).write_csv().encode())
    third = study.run(book.write_csv().encode(), more=model)
    assert ids(first) != ids(third)
    for name in ("exposure", "kaplan_meier", "model_parameters", "policies_per_life"):
        assert_frame_equal(first.table(name), third.table(name))
    assert_frame_equal(restore_model(study.file, 1, None).data.spells, restored)


def test_policies_per_life_and_merges_by_rule(study):
    version = study.run(
        """
        A,1950-01-01,F,2015-01-01,2016-01-01,in_force,p,,9000
        A,1950-01-01,F,2016-01-01,,in_force,p,,400
        B,1950-01-01,F,2015-01-01,,in_force,p,N1,300
        C,1950-01-01,F,2015-01-01,,in_force,q,N1,300
        D,1950-01-01,F,2015-01-01,,in_force,r,,1999.99
        E,1950-01-01,F,2015-01-01,,in_force,s,,0
        F,1950-01-01,F,2015-01-01,,in_force,s,,0
        """,
        header=COLUMNS + ",national_id,amount",
    )
    assert version.table("policies_per_life").rows() == [(0, 1, 1, 2, 2, 1, 2), (1000, 2000, 2, 4, 2, 1, 3)]
    assert version.table("merges_by_rule").rows() == [("client_id", 2, 2), ("national_id", 1, 1)]
    assert run(study, "A:p B:p C:q").table("policies_per_life").rows() == [(None, None, 2, 3, 1.5, 1, 2)]
