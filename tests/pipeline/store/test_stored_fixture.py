"""Versions that earlier code wrote. If this fails, users' stores would fail too: mend the code, never the fixture."""

import shutil

import pytest
from polars.testing import assert_frame_equal

from pipeline.store.query import query_frame
from pipeline.store.verification import verify_versions
from pipeline.store.versions import list_versions, open_version
from tests.support.studies import REPOSITORY, Study

FIXTURE = REPOSITORY / "tests/fixtures/stored_study"
STORE = FIXTURE / "store/sample"


@pytest.mark.parametrize("number", [1, 2])
def test_each_version_opens_whole(number):
    version = open_version(STORE, number)
    assert len(version.manifest.tables) > 30
    for name, record in version.manifest.tables.items():
        assert version.table(name).height == record.rows
    assert query_frame(version.tables, "SELECT sum(deaths), round(sum(central_exposure), 1) FROM exposure").row(0) == (
        75,
        593.2,
    )
    assert list_versions(STORE, number)["rows_read"].item() == 315
    assert verify_versions(STORE, number) == {version.folder.name: []}


@pytest.mark.parametrize("number", [1, 2])
def test_a_next_version_builds_on_each(number, tmp_path):
    study = Study(shutil.copytree(FIXTURE, tmp_path / "study", ignore=shutil.ignore_patterns(f"v000[!1-{number}]")))
    newcomer = "0,Una,Newe,,,F,north,1935-01-01,2016-01-01,,in_force,100\n"
    study.write("policies.csv", (FIXTURE / "policies.csv").read_text() + newcomer)
    study.file.write_text(study.file.read_text().partition("[[models]]")[0])
    before, after = open_version(STORE, number), study.run_again()
    assert after.manifest.life_ids.carried_from == number
    lives = after.table("policy_lives")["policy_id", "life_id"]
    assert lives.row(-1) == ("0", 250)
    assert_frame_equal(lives.head(-1), before.table("policy_lives")["policy_id", "life_id"])
    assert not any(verify_versions(after.folder.parent).values())
