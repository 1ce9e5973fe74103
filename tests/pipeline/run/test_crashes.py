import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import polars as pl
import pytest

from flows.steps import Outcome, run_or_reuse
from pipeline.core.database import connect
from pipeline.core.errors import LifestudyError
from pipeline.run.step_cache import clear_step_cache
from pipeline.settings.loading import load_configuration
from pipeline.store.verification import verify_versions
from pipeline.store.work import work_folder
from pipeline.tables.experience import Spells
from tests.support.crashes import CannotMountError, Trials, fill, small_disk
from tests.support.studies import command, environment

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    return Trials(tmp_path_factory.mktemp("trials"), lives=1000, partitions=2)


@pytest.fixture(scope="module")
def in_memory(tmp_path_factory):
    return Trials(tmp_path_factory.mktemp("in_memory"), lives=1000)


@pytest.fixture
def disk(tmp_path):
    try:
        with small_disk(tmp_path / "disk") as folder:
            yield folder
    except CannotMountError as error:
        pytest.skip(str(error))


def test_a_killed_run_harms_nothing_and_is_resumed(trials, tmp_path):
    for moment in trials.moments(2, seed=1):
        ran = trials.kill(tmp_path / "killed", moment)
        # The step before may have printed its line and not yet been kept.
        assert set(ran) <= set(list(trials.seconds)[moment.place - 1 :])


def test_a_killed_run_in_memory_harms_nothing(in_memory, tmp_path):
    for moment in in_memory.moments(2, seed=1):
        in_memory.kill(tmp_path / "killed", moment)


def test_a_disk_that_fills_under_the_background_writer_is_reported(in_memory, disk):
    study = in_memory.copy(disk / "study")
    clear_step_cache(study.store)

    def runner(step, work):
        step.run(work)
        if step.name == "build_lives":
            work.memory.later(lambda: fill(disk))
            work.write_conformed(Spells, [pl.DataFrame({"life_id": range(10_000)})])
            with suppress(OSError, pl.exceptions.PolarsError):
                work.memory.wait()
            (disk / "ballast").unlink()

    with pytest.raises(LifestudyError, match="the disk is full"):
        run_or_reuse(load_configuration(study.file), runner)
    assert verify_versions(study.store) == {"v0001": []}
    in_memory.check_recovery(study)


def test_the_command_says_that_the_disk_is_full(trials, disk):
    (moment,) = trials.moments(1, seed=1)
    assert "read_extracts" not in trials.fill_disk(disk, moment)


def test_a_disk_that_fills_at_each_step_in_turn_loses_only_that_step(trials, disk):
    study = trials.copy(disk / "study")
    clear_step_cache(study.store)  # Discarding them would make room.
    for name in trials.seconds:

        def runner(step, work, name=name):
            if step.name == name:
                fill(disk)
            step.run(work)

        with pytest.raises(LifestudyError, match="the disk is full") as caught:
            run_or_reuse(load_configuration(study.file), runner)
        assert caught.value.exit_status == 1
        assert verify_versions(study.store) == {"v0001": []}
        (disk / "ballast").unlink()
    assert trials.check_recovery(study) == ["write_version"]


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: pl.LazyFrame({"n": range(10_000)}).sink_parquet(folder / "n.parquet"),
        lambda folder: connect().execute(f"COPY (FROM range(10000)) TO '{folder}/n.parquet'"),
        lambda folder: connect(folder).execute("SET memory_limit = '20MB'; CREATE TABLE n AS FROM range(10000000)"),
    ],
    ids=["polars streaming", "duckdb writing", "duckdb spilling"],
)
def test_a_full_disk_is_recognised_in_each_library(trials, disk, write):
    configuration = load_configuration(trials.copy(disk / "study").file)
    with pytest.raises(LifestudyError, match="the disk is full"), work_folder(configuration) as work:
        fill(disk)
        write(work.folder)


def test_a_second_run_waits_and_then_takes_the_first_ones_version(trials, tmp_path):
    study, others = trials.copy(tmp_path / "study"), []

    def runner(step, work):
        if step.name == "build_exposure":
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            others.append(subprocess.Popen(command("run", study.file, "--direct"), env=environment(), **pipes))
            assert "another run of this study is under way" in others[0].stderr.readline()
        step.run(work)

    assert run_or_reuse(load_configuration(study.file), runner) == Outcome(2, is_new=True)
    assert "v0002" in others[0].communicate()[0]
    assert others[0].returncode == 0
    assert trials.check_recovery(study) == []


def test_forced_runs_at_once_take_different_numbers(study):
    first = study.run("1,1950-01-01,F,2015-01-01,2016-01-01,death")
    with ThreadPoolExecutor(3) as pool:
        versions = list(pool.map(lambda _: study.run_again(force=True), range(3)))
    assert sorted(version.manifest.version for version in versions) == [2, 3, 4]
    assert all(version.manifest.tables == first.manifest.tables for version in versions)
    assert not any(verify_versions(study.store).values())
