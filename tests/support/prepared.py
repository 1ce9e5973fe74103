"""Reading and preparing extracts, without the study that follows."""

import json

import polars as pl

from pipeline.extracts.schemas import ROWS
from pipeline.extracts.stage import read_extracts
from pipeline.partitions.partition import partitions_of
from pipeline.settings.loading import load_configuration
from pipeline.store.work import work_folder
from tests.support.studies import PERIOD

BOOK = """
    policy_id,birth_date,sex,entry_date,exit_date,State,Pension,Plan,term,Signed,Home,surname
    A,04/03/1950,F,13/01/2015,,in_force,"4,000.00",whole,5,01/02/2014,ab1 2cd,Quill
    B,26/05/1940,M,01/01/2012,03/02/2017,death,9000,Term,20,02/01/2014,EF34GH,Varley
    C,28/07/1961,M,01/06/2016,,in_force,5000,,100,,ZZ9 9ZZ,Wren
"""
COLUMNS = 'columns = { status = "State", amount = "Pension", postcode = "Home" }'
PRIVATE = ("quill", "varley", "wren", "ab1", "ef3", "zz9", "1950", "1940", "1961")


def derive(**expressions):
    """Lines for [study] that make each expression a factor."""
    pairs = ", ".join(f"{name} = {json.dumps(expression)}" for name, expression in expressions.items())
    return f"factors = {json.dumps(list(expressions))}\nderived = {{ {pairs} }}"


def prepared(study, lines="", *, book=BOOK, extract=COLUMNS, more=""):
    """The rows that validation is given, and the warnings."""
    study.write("policies.csv", book)
    file = study.configure(f'[study]\n{PERIOD}\n{lines}\n[[extracts]]\npath = "policies.csv"\n{extract}\n{more}')
    with work_folder(load_configuration(file)) as work:
        read_extracts(work)
        rows = pl.concat((chunk.read(ROWS) for chunk in partitions_of(work, "chunks")), how="diagonal")
        return rows, work.warnings()


def is_private(error):
    """Whether a message holds nothing personal from the book."""
    return not any(value in str(error).rpartition("study.toml")[2].lower() for value in PRIVATE)
