import json
import shutil

import pytest

from flows.commands.store import verify
from pipeline.core.errors import DataCheckError, InputError
from pipeline.store.verification import verify_versions
from tests.support.studies import Study


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("original"))
    for by in ('["sex"]', "[]"):
        study.run("1,1950-01-01,F,2015-01-01,2016-01-01,death", more=f"[kaplan_meier]\nby = {by}")
    return study


@pytest.fixture
def study(original, tmp_path):
    return Study(shutil.copytree(original.folder, tmp_path / "copy"))


def rewrite(path, change):
    path.chmod(0o644)
    path.write_bytes(change(path.read_bytes()))


def test_every_file_is_missed_and_every_change_is_seen(study):
    paths = sorted((study.store / "v0001").iterdir())
    assert {"manifest.json", "report.html", "exposure.parquet"} <= {path.name for path in paths}
    for path in paths:
        content = path.read_bytes()
        rewrite(path, lambda old: old + b"\n")
        assert verify_versions(study.store) == {"v0001": [f"{path.name} has changed"], "v0002": []}
        path.unlink()
        assert verify_versions(study.store, 1)["v0001"][0].startswith(f"{path.name} is missing")
        path.write_bytes(content)
    assert verify_versions(study.store) == {"v0001": [], "v0002": []}


def test_no_line_of_the_manifest_can_go_unnoticed(study):
    path = study.store / "v0001/manifest.json"
    content = path.read_bytes()
    for key in json.loads(content):
        rewrite(path, lambda _, key=key: content.replace(f'\n  "{key}"'.encode(), b'\n  "other"'))
        assert verify_versions(study.store, 1)["v0001"], key
    rewrite(path, lambda _: content.replace(b"2019-12-31", b"2018-12-31"))
    assert verify_versions(study.store, 1) == {"v0001": ["manifest.json has changed"]}


def test_extra_files_copied_versions_and_gaps_are_found(study):
    shutil.copytree(study.store / "v0001", study.store / "v0005")
    shutil.rmtree(study.store / "v0001")
    (study.store / "v0002/.notes").mkdir()
    assert verify_versions(study.store) == {
        "v0001": ["missing"],
        "v0002": [".notes is extra"],
        "v0003 to v0004": ["missing"],
        "v0005": ["manifest.json is that of version 1"],
    }
    with pytest.raises(InputError, match="has no version 3"):
        verify_versions(study.store, 3)
    with pytest.raises(InputError, match="holds no version"):
        verify_versions(study.folder)


def test_versions_share_no_file_with_each_other_or_with_kept_steps(original):
    assert {path.stat().st_nlink for path in original.store.glob("v*/*")} == {1}


def test_the_command_names_the_fault(study, capsys):
    rewrite(study.store / "v0002/report.html", bytes.upper)
    verify(study.file, 1)
    assert capsys.readouterr().out == "v0001: intact\n"
    with pytest.raises(DataCheckError, match=r"v0002: report\.html has changed"):
        verify(study.file)
    assert capsys.readouterr().out == "v0001: intact\nv0002: FAILED\n"
