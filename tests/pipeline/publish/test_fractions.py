"""Grouped deaths may be fractions, in a database whose column of deaths was made for whole numbers."""

import pytest

from flows.steps import run_study
from pipeline.core.errors import PublishError
from pipeline.publish.destination import find_destination
from pipeline.publish.publication import Publication
from pipeline.settings.loading import load_configuration


def publish(study, database, rows):
    study.write("cells.csv", f"age,deaths,exposure\n{rows}\n")
    study.configure(f'[[experience]]\npath = "cells.csv"\nexposure = "central"\n{database.settings}')
    configuration = load_configuration(study.file)
    number = run_study(configuration)
    return Publication(configuration, number).publish(find_destination(configuration, None, str))


def test_the_column_is_widened_once_and_then_takes_both(study, database):
    publish(study, database, "60,2,100")
    publish(study, database, "60-64,2.25,100\n65+,1,10")
    assert publish(study, database, "60-64,2.25,100\n65+,1,10").action is None
    assert database.sql("SELECT age_width, deaths FROM current_exposure ORDER BY age") == [(5, 2.25), (None, 1)]
    publish(study, database, "60,3,100")
    assert database.sql("SELECT sum(deaths) FROM exposure GROUP BY version ORDER BY version") == [(2,), (3.25,), (3,)]


def test_postgresql_keeps_grants_and_names_the_views_in_the_way(study, postgres):
    publish(study, postgres, "60,2,100")
    postgres.sql("GRANT SELECT ON current_exposure TO PUBLIC; CREATE VIEW mine AS SELECT deaths FROM current_exposure")
    with pytest.raises(PublishError, match=r"views prevent: mine\. Drop them"):
        publish(study, postgres, "60,2.5,100")
    postgres.sql("DROP VIEW mine")
    publish(study, postgres, "60,2.5,100")
    assert postgres.sql("SELECT has_table_privilege('public', 'current_exposure', 'SELECT')") == [(True,)]
