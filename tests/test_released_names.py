"""Names that have been released keep their spelling: users' scripts, settings files and queries hold them."""

from pathlib import Path

import pytest

from tests.support.public_names import KINDS

RELEASED = (Path(__file__).parent / "fixtures" / "released_names.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("kind", sorted({name.split()[0] for name in RELEASED} | set(KINDS)))
def test_every_released_name_still_exists(kind):
    released = {name for name in RELEASED if name.split()[0] == kind}
    assert released
    assert sorted(released - set(KINDS[kind]())) == []
