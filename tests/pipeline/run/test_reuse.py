import os
import shutil
import sqlite3
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import polars as pl
import pytest

from flows.commands.store import clean
from flows.runner import Outcome, Step, run_flow
from flows.steps import run_or_reuse
from pipeline.core.errors import DataCheckError, InputError, TransientError
from pipeline.run.fingerprints import step_key, version_fingerprint
from pipeline.run.input_hashes import hash_inputs
from pipeline.run.step_cache import CACHE_DAYS
from pipeline.run.write_version import write_version
from pipeline.settings.loading import Configuration, load_configuration
from pipeline.settings.study import Settings
from pipeline.simulation.book import Book, simulate_book
from pipeline.store import manifest
from pipeline.store.records import RunRecord
from pipeline.store.work import work_folder
from pipeline.tables.experience import Exposure
from pipeline.validation.schemas import POLICY_REJECTS
from tests.support.studies import HEADER, PERIOD, Study

ROW = "1,1950-01-01,F,2015-01-01,2016-01-01,death"
EVERY_INPUT = f"""
[study]
{PERIOD}
[[extracts]]
path = "policies-*.csv"
[[extracts]]
path = "sqlite:///book.db"
query = "SELECT * FROM book"
revalue = {{ index = "index.csv", to = 2020-01-01 }}
[[lookups]]
path = "lookup.csv"
on = "postcode"
columns = "area"
[deduplication]
decisions = {{ path = "decisions.csv" }}
[[expected]]
name = "e"
tables = {{ F = "table.csv", M = "soa:3534" }}
improvement = "scale.csv"
base_year = 2012
[reserves]
path = "reserves.csv"
"""
ANALYSES = f"""
[study]
{PERIOD}
[[extracts]]
path = "policies.csv"
[deduplication]
conflicts = "reject"
[kaplan_meier]
by = ["sex"]
[[models]]
name = "m"
laws = ["gompertz"]
[[expected]]
name = "e"
tables = "table.csv"
multiplier = 1.0
[actual_expected]
groupings = [["year"]]
[[life_tables]]
name = "t"
model = "m"
interest = 0.02
[reserves]
path = "reserves.csv"
"""


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def execute(study, sql):
    with closing(sqlite3.connect(study.folder / "book.db", isolation_level=None)) as connection:
        connection.execute(sql)


def identity(configuration):
    """The fingerprint of a version, and the key of a step that ignores nothing."""
    with work_folder(configuration) as work:
        work.put(RunRecord(flow="annual_study", flow_code=""))
        hash_inputs(work)
        return version_fingerprint(work), step_key(work, set())


def stop_at(study, name, error=KeyboardInterrupt):
    def runner(step, work):
        if step.name == name:
            raise error
        step.run(work)

    with pytest.raises(error):
        run_or_reuse(load_configuration(study.file), runner)


def cached_text(study):
    files = [path for path in study.store.glob(".*/**/*") if path.is_file()]
    return "".join(pl.read_parquet(f).write_json() if f.suffix == ".parquet" else f.read_text() for f in files)


def assert_as_if_afresh(study):
    """Run, and compare with a run on a copy of the store that has no step cache. Returns the steps that ran."""
    afresh = Study(study.folder.with_name("afresh"))
    shutil.rmtree(afresh.folder, ignore_errors=True)
    shutil.copytree(study.folder, afresh.folder, ignore=shutil.ignore_patterns(".kept-*"))
    ours, theirs = (
        run.run_again().manifest.model_dump(exclude={"created_at", "files", "checksum"}) for run in (study, afresh)
    )
    assert ours == theirs
    return study.ran[1:-1]


@pytest.fixture(scope="module")
def analysed_once(tmp_path_factory):
    """A second version, which merged lives, rejected one, warned of lost ids and has lives without policy ids."""
    study = Study(tmp_path_factory.mktemp("analysed"))
    study.run("\n".join(f"{n},1950-01-01,F,2015-01-01,,in_force" for n in ("A", "B", *range(9))))
    columns = [*HEADER.split(","), "client_id"]
    book = simulate_book(Book(lives=200)).with_columns(client_id=None).select(columns).write_csv()
    added = "A,{0},,in_force,x\nB,{0},,in_force,x\n,{0},,in_force,\nC,{0},,in_force,y\nD,{0},2016-01-01,death,y\n"
    study.write("policies.csv", book + added.format("1950-01-01,F,2015-01-01"))
    study.write("table.csv", "age,qx\n" + "".join(f"{age},0.02\n" for age in range(40, 121)))
    study.write("reserves.csv", "age,expectancy\n60,20\n70,12\n")
    version = study.run_settings(ANALYSES)
    assert version.table("life_changes").height and version.table("rejects").height
    assert any("few life ids are carried" in warning for warning in version.manifest.warnings)
    return study


@pytest.fixture
def analysed(analysed_once, tmp_path):
    return Study(shutil.copytree(analysed_once.folder, tmp_path / "study"))


def test_the_same_run_makes_no_version_and_a_forced_one_the_same_tables(analysed):
    (analysed.folder / "policies.csv").touch()
    edit(analysed.file, "[study]", '# A comment.\nmemory_limit = "2GB"\n[study]')
    assert run_or_reuse(load_configuration(analysed.file)) == Outcome(2, is_new=False)
    forced = analysed.run_again(force=True)
    assert "read_extracts" in analysed.ran
    for path in (analysed.store / "v0002").glob("*.parquet"):
        assert path.read_bytes() == (analysed.store / "v0003" / path.name).read_bytes()
    assert forced.manifest.version == 3


def test_only_an_intact_latest_version_is_reused(study):
    study.run(ROW)
    study.run(ROW.replace("2016", "2017"))
    third = study.run(ROW)
    assert third.manifest.version == 3
    (third.folder / "exposure.parquet").unlink()
    assert study.run_again().manifest.tables == third.manifest.tables
    assert study.ran == ["hash_inputs", "write_version"]


def test_every_input_counts_by_its_content(study):
    names = ["policies-1.csv", "index.csv", "lookup.csv", "decisions.csv", "table.csv", "scale.csv", "reserves.csv"]
    paths = [study.write(name, "1") for name in names]
    execute(study, "CREATE TABLE book AS SELECT 1 AS policy_id")
    configuration = load_configuration(study.configure(EVERY_INPUT))
    seen = [identity(configuration)]
    assert identity(configuration) == seen[0]
    for path in paths:
        stamp = path.stat()
        path.write_text("2")
        os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
        seen.append(identity(configuration))
    for change in (
        lambda: execute(study, "UPDATE book SET policy_id = 2"),
        lambda: study.write("policies-2.csv", "3"),
        lambda: paths[0].rename(study.folder / "policies-0.csv"),
    ):
        change()
        seen.append(identity(configuration))
    assert len({version for version, _ in seen}) == len({step for _, step in seen}) == len(seen)


def test_which_settings_and_code_count(study, monkeypatch):
    class Later(Settings):
        new_setting: int = 0

    study.write("p.csv", "1")

    def differences(**changes):
        usual = Later.model_validate({"name": "test", "extracts": [{"path": "p.csv"}]})
        pairs = (identity(Configuration(each, study.file)) for each in (usual, usual.model_copy(update=changes)))
        return [one != other for one, other in zip(*pairs, strict=True)]

    assert differences(new_setting=1) == [True, True]
    assert differences(store="elsewhere") == [False, False]
    for name, value in (("partitions", 2), ("memory_limit", "2GB"), ("dask_scheduler", "tcp://127.0.0.1:1")):
        assert differences(**{name: value}) == [False, True]
    study.run(ROW)
    assert {"python", "polars", "rapidfuzz", "fastexcel"} <= set(manifest.describe_code().libraries)
    monkeypatch.setitem(manifest.describe_code().libraries, "polars", "0")
    assert study.run_again().manifest.version == 2
    assert "read_extracts" in study.ran


def test_the_hash_of_the_code_covers_templates_and_not_caches(tmp_path):
    hashes = []
    for name in ("a.py", "__pycache__/a.pyc", "report/page.html"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("1")
        hashes.append(manifest.source_hash.__wrapped__(tmp_path))
    assert hashes[0] == hashes[1] != hashes[2]


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("study.toml", "gompertz", "exponential", "fit_models"),
        ("study.toml", 'by = ["sex"]', "by = []", "estimate_survival fit_models"),
        ("table.csv", "0.02", "0.03", "read_standard_tables compare_with_expected"),
        ("reserves.csv", "20", "19", "read_reserves invert_reserves compare_with_experience"),
    ],
)
def test_a_change_redoes_only_the_steps_that_it_affects(analysed, file, old, new, expected):
    edit(analysed.folder / file, old, new)
    assert assert_as_if_afresh(analysed) == [*expected.split(), "build_life_tables"]


def test_exposure_is_redone_when_a_grouping_needs_policy_years(analysed):
    edit(analysed.file, '[["year"]]', '[["duration"]]')
    assert assert_as_if_afresh(analysed)[0] == "build_exposure"


def test_cached_lives_are_not_reused_after_another_version_changed_the_ids(study):
    study = Study(study.folder / "study")
    study.folder.mkdir()
    study.run(ROW)
    (kept,) = study.store.glob(".kept-*")
    aside = kept.rename(study.folder / "aside")
    study.run(ROW.replace("1,", "2,", 1))
    shutil.rmtree(kept)
    aside.rename(kept)
    study.write("policies.csv", f"{HEADER}\n{ROW}\n")
    assert assert_as_if_afresh(study)[0] == "read_extracts"
    assert study.run_again().table("policy_lives")["life_id"].to_list() == [3]


def test_a_changed_look_up_redoes_the_study_and_its_keys_are_never_kept(study):
    study = Study(study.folder / "study")
    study.folder.mkdir()
    study.write("areas.csv", "postcode,area\nAB1 2CD,north\nQQ7 7QQ,south")
    lookup = '[[lookups]]\npath = "areas.csv"\non = "postcode"\ncolumns = "area"'
    study.run(ROW + ",AB1 2CD", header=HEADER + ",postcode", study=f'{PERIOD}\nfactors = ["area"]', more=lookup)
    assert "north" in cached_text(study)
    assert "2CD" not in cached_text(study)
    edit(study.folder / "areas.csv", "north", "east")
    assert assert_as_if_afresh(study)[0] == "read_extracts"
    assert study.run_again().table("spells")["area"].to_list() == ["east"]
    edit(study.folder / "areas.csv", "east", "west")
    stop_at(study, "validate_policies")
    assert "7QQ" not in cached_text(study)


@pytest.mark.parametrize("partitions", [1, 2])
def test_a_stopped_run_resumes_and_holds_names_only_until_lives_are_built(study, partitions):
    study.run(ROW + ",Ash", header=HEADER + ",surname")
    edit(study.file, "[study]", f"partitions = {partitions}\n[study]")
    edit(study.folder / "policies.csv", "Ash", "Quillfeather")
    stop_at(study, "build_lives")
    # A study of one partition has its rows in memory alone.
    assert ("Quillfeather" in cached_text(study)) == (partitions > 1)
    assert [path.stat().st_mode & 0o777 for path in study.store.glob(".*")] == [0o700]
    stop_at(study, "estimate_survival")
    assert "Quillfeather" not in cached_text(study)
    assert study.run_again().manifest.version == 2
    assert study.ran == ["hash_inputs", "estimate_survival", "write_version"]
    edit(study.folder / "policies.csv", ",F,", ",?,")
    with pytest.raises(DataCheckError):
        study.run_again()
    assert "Quillfeather" not in cached_text(study)


def test_a_table_that_the_background_writer_left_half_written_is_not_cached(study):
    def runner(step, work):
        def fail():
            work.result_path(Exposure).write_text("half")
            raise OSError("Input/output error")

        step.run(work)
        if step.name == "build_exposure":
            work.memory.later(fail, work.result_path(Exposure))

    study.run(ROW)
    edit(study.folder / "policies.csv", "2016", "2017")
    with pytest.raises(OSError, match="Input/output"):
        run_or_reuse(load_configuration(study.file), runner)
    assert study.run_again().table("exposure")["deaths"].sum() == 1
    assert study.ran[1] == "build_exposure"


def test_damaged_and_old_steps_are_not_reused(study):
    study.run(ROW)
    (cube,) = study.store.glob(".kept-*/build_exposure/**/exposure.parquet")
    cube.write_bytes(bytes(cube.stat().st_size))
    study.run(ROW, more="[crude_rates]")
    assert study.ran[1] == "build_exposure"
    for path in study.store.glob(".kept-*/**/*"):
        os.utime(path, (time.time() - CACHE_DAYS * 86_400 - 1,) * 2)
    assert study.run_again().manifest.version == 2
    assert not list(study.store.glob(".*"))


def test_steps_are_cached_whatever_files_they_leave(study):
    def read(work):
        for name in ("blocks/0.txt", "lives/0.txt", "lives/gone.txt"):
            (work.folder / name).parent.mkdir(exist_ok=True)
            (work.folder / name).write_text("read")
        work.write(POLICY_REJECTS, pl.DataFrame(schema={"source": str, "row": int, "rule": str, "died": bool}))

    def merge(work):
        (work.folder / "lives/gone.txt").unlink()
        (work.folder / "lives/1.txt").write_text((work.folder / "blocks/0.txt").read_text() + " and merged")

    def finish(work):
        found.append({path.name: path.read_text() for path in work.folder.rglob("*.txt")})
        raise TransientError("Stop here.")

    found, ran = [], []
    study.write("p.csv", "1")
    configuration = load_configuration(study.configure('[[extracts]]\npath = "p.csv"'))
    steps = [Step(read, ""), Step(merge, "", ends_identities=True), Step(finish, ""), Step(write_version, "")]
    for _ in range(2):
        with suppress(TransientError):
            run_flow("link", steps, configuration, lambda step, work: (ran.append(step.name), step.run(work)))
    assert ran == ["hash_inputs", "read", "merge", "finish", "hash_inputs", "finish"]
    assert found == [{"0.txt": "read", "1.txt": "read and merged"}] * 2
    assert not list(study.store.rglob("chunks"))
    with pytest.raises(AttributeError, match="models"):
        run_flow("link", [Step(lambda work: work.settings.models, "", frozenset({"models"})), steps[-1]], configuration)


@pytest.mark.parametrize("name", ["policies.csv", "table.csv", "reserves.csv"])
def test_an_input_that_changes_after_hashing_is_detected(analysed, name):
    def runner(step, work):
        step.run(work)
        if step.name == "hash_inputs":
            analysed.write(name, (analysed.folder / name).read_text() + "\n")

    with pytest.raises(TransientError, match=f"{name} changed while it was being read"):
        run_or_reuse(load_configuration(analysed.file), runner, force=True)
    assert not (analysed.store / "v0003").exists()


def test_a_query_that_moves_is_used_but_never_taken_for_the_same(study):
    columns = zip(ROW.split(","), HEADER.split(","), strict=True)
    execute(study, f"CREATE TABLE book AS SELECT {', '.join(f'{value!r} AS {name}' for value, name in columns)}")
    study.configure(f'[study]\n{PERIOD}\n[[extracts]]\npath = "sqlite:///book.db"\nquery = "SELECT * FROM book"')

    def runner(step, work):
        execute(study, f"UPDATE book SET status = '{'in_force' if step.name == 'read_extracts' else 'death'}'")
        step.run(work)

    assert run_or_reuse(load_configuration(study.file), runner) == Outcome(1, is_new=True)
    assert study.run_again().table("exposure")["deaths"].sum() == 1
    assert study.run_again().manifest.version == 2


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_once_and_never_taken_for_the_same(study):
    os.mkfifo(pipe := study.folder / "pipe")
    for status, deaths in (("death", 1), ("in_force", 0)):
        rows = f"{HEADER}\n{ROW.replace('death', status)}\n"
        threading.Thread(target=Path.write_text, args=(pipe, rows), daemon=True).start()
        version = study.run_settings(f'[study]\n{PERIOD}\n[[extracts]]\npath = "pipe"')
        assert version.table("exposure")["deaths"].sum() == deaths


def test_a_missing_input_is_an_error_though_its_version_exists(analysed):
    (analysed.folder / "reserves.csv").unlink()
    with pytest.raises(InputError, match="cannot read the file"):
        analysed.run_again()


def test_clean_removes_kept_and_abandoned_work_but_not_a_live_folder(analysed):
    (analysed.store / ".work-killed/version").mkdir(parents=True)
    with work_folder(load_configuration(analysed.file)) as live:
        assert not (analysed.store / ".work-killed").exists()
        (analysed.store / ".work-killed").mkdir()
        clean(analysed.file)
        assert [path for path in analysed.store.glob(".*") if path.is_dir()] == [live.folder]
        assert live.folder.stat().st_mode & 0o777 == 0o700
    assert sorted(path.name for path in analysed.store.iterdir()) == ["v0001", "v0002"]


def test_a_study_can_keep_no_steps_and_saying_so_makes_no_version(study):
    study.run(ROW)
    assert "birth" in cached_text(study)
    edit(study.file, "[study]", "keep_steps = false\n[study]")
    assert study.run_again().manifest.version == 1
    assert not list(study.store.glob(".*"))
    edit(study.folder / "policies.csv", "2016", "2017")
    stop_at(study, "build_exposure")
    assert not list(study.store.glob(".*"))
    assert study.run_again().manifest.version == 2
    assert [path.name for path in sorted(study.store.iterdir())] == ["v0001", "v0002"]
