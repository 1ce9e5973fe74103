"""Reading an extract without running the study that follows."""

import polars as pl

from pipeline.core.timeline import day_number
from pipeline.extracts.schemas import ROWS
from pipeline.extracts.stage import read_extracts
from pipeline.partitions.partition import partitions_of
from pipeline.settings.loading import load_configuration
from pipeline.store.work import work_folder
from tests.support.samples import REGION, TYPED


def read(study, content, extract="", path="policies.csv"):
    """The typed rows that validation is given, and the warnings."""
    study.write("policies.csv", content)
    file = study.configure(f'[study]\n{REGION}\n[[extracts]]\npath = "{path}"\n{extract}')
    with work_folder(load_configuration(file)) as work:
        read_extracts(work)
        return pl.concat(chunk.read(ROWS) for chunk in partitions_of(work, "chunks")), work.warnings()


def assert_read_as_clean(study, content, extract=""):
    rows, _ = read(study, content, extract)
    assert rows["policy_id", "sex", "status", "amount", "factor_0", "malformed"].rows() == [
        (*row, False) for row in TYPED["policy_id", "sex", "status", "amount", "region"].rows()
    ]
    for time, column in (("birth", "birth"), ("entry", "entry"), ("exit", "exit"), ("death", "exit")):
        days = [day and day_number(day) for day in TYPED[f"{column}_date"]]
        assert rows[time].to_list() == days
    assert rows["exit_given", "death_given"].rows() == [(True, False), (False, False)]
