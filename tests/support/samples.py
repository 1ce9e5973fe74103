"""One small extract, for tests that write it in many forms."""

from datetime import date

import polars as pl

from tests.support.studies import HEADER, PERIOD

CLEAN = f"""{HEADER},amount,region
007,1950-03-25,F,2015-03-25,2017-03-24,death,1200.5,Zürich
7,1940-01-01,M,2016-01-01,,in_force,300,NA
"""
SPELLS = [("F", "Zürich", 65, 67, True, 1200.5), ("M", "NA", 76, 80, False, 300)]
REGION = PERIOD + '\nfactors = ["region"]'
TYPED = pl.read_csv(CLEAN.encode(), try_parse_dates=True, schema_overrides={"policy_id": pl.String})


def redated(spell):
    """The extract with each date as a format, or a function, spells it."""
    text = CLEAN
    for day in (date(1950, 3, 25), date(2015, 3, 25), date(2017, 3, 24), date(1940, 1, 1), date(2016, 1, 1)):
        text = text.replace(day.isoformat(), str(spell(day)) if callable(spell) else day.strftime(spell))
    return text.encode()


def assert_as_clean(version):
    assert version.table("spells").drop("life_id", "entry_day").rows() == SPELLS
    assert version.table("policy_lives")["policy_id"].to_list() == ["007", "7"]
    assert version.table("rejects").is_empty()
