"""Which files are of one book, judged by the policies that they share."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations

import polars as pl
from polars import col

from pipeline.drafting.columns import Column
from pipeline.drafting.files import DataFile
from pipeline.drafting.guesses import BY_VALUES, Guess, personal_columns
from pipeline.drafting.vocabulary import ID_SUFFIXES

# Of the smaller file's ids, where no birth dates can confirm them.
_LEAST_SHARED = 0.2
_LEAST_AGREEING = 0.8


def books(files: Sequence[DataFile]) -> list[list[DataFile]]:
    """The files in groups, each joined by shared policies."""
    members = cache(_members)
    group = {file: number for number, file in enumerate(files)}
    for first, second in combinations([file for file in files if "policy_id" in file.guesses], 2):
        if group[first] != group[second] and _are_related(members(first), members(second)):
            merged = sorted((group[first], group[second]))
            group = {file: merged[0] if number in merged else number for file, number in group.items()}
    return [[file for file in files if group[file] == number] for number in sorted(set(group.values()))]


def policy_ids(file: DataFile) -> pl.Series:
    """Each row's id."""
    return file.guesses["policy_id"].column.text.alias("id")


def _members(file: DataFile) -> pl.DataFrame:
    """Each id with its year of birth, which is the same in any order of day and month."""
    born = file.dates("birth_date").dt.year().cast(pl.String)
    if "birth_date" in file.guesses and born.null_count() == born.len():
        born = "as written " + file.guesses["birth_date"].column.text
    return pl.DataFrame({"id": policy_ids(file), "born": born}).drop_nulls("id").unique()


def _are_related(first: pl.DataFrame, second: pl.DataFrame) -> bool:
    """Unrelated files may both number their rows from 1, but then their birth dates differ."""
    shared = first.join(second, on="id")
    is_read = [col(name).str.len_chars() == 4 for name in ("born", "born_right")]
    dated = shared.filter(is_read[0] == is_read[1])
    if dated.is_empty():
        return shared.height > 0 and shared.height >= _LEAST_SHARED * min(first.height, second.height)
    agreeing = dated.filter(col("born") == col("born_right"))["id"].n_unique()
    return agreeing >= _LEAST_AGREEING * dated["id"].n_unique()


def with_ids_by_values(files: Sequence[DataFile]) -> list[DataFile]:
    """Where no header names the id, it is a column of distinct values that recur in another file."""
    candidates = {file: _possible_ids(file) for file in files}
    identified = []
    for file in files:
        others = [column for other in files if other is not file for column in candidates[other]]
        recurring = (column for column in candidates[file] if any(_recurs(column, other) for other in others))
        if "policy_id" not in file.guesses and (found := next(recurring, None)):
            identified.append(replace(file, guesses={"policy_id": Guess(found, caveat=BY_VALUES), **file.guesses}))
        else:
            identified.append(file)
    return identified


def _possible_ids(file: DataFile) -> list[Column]:
    if "policy_id" in file.guesses:
        return [file.guesses["policy_id"].column]
    taken = [guess.column for field, guess in file.guesses.items() if field != "client_id"]
    dates = [file.guesses["as_at"].column.text.alias("as_at")] if "as_at" in file.guesses else []
    return [
        column
        for column in file.columns
        if column not in taken
        and column.header
        and not personal_columns([column])
        and column.mostly(r"^[\w/-]*\d[\w/-]*$")
        and not column.holds_dates
        and pl.DataFrame([column.text.alias("id"), *dates]).n_unique() == column.text.len()
    ]


def _recurs(column: Column, other: Column) -> bool:
    ids, others = column.values.unique(), other.values.unique()
    shared = ids.is_in(others.implode()).sum()
    return shared > 0 and 2 * shared >= min(ids.len(), others.len())


def with_id_suffix(files: Sequence[DataFile]) -> list[DataFile]:
    """Where ids repeat, a column such as a segment number may complete them. Every file of the book must have it."""
    suffixes = [next((c for c in file.columns if re.fullmatch(ID_SUFFIXES, c.key)), None) for file in files]
    found = [(file, suffix) for file, suffix in zip(files, suffixes, strict=True) if suffix]
    if len(found) < len(files) or not any(
        pl.DataFrame([policy_ids(file), suffix.text]).n_unique() > policy_ids(file).n_unique() for file, suffix in found
    ):
        return list(files)
    completed = []
    for file, suffix in found:
        policy = file.guesses["policy_id"]
        ids = {
            "policy_id": replace(policy, suffix=suffix, caveat="the first column repeats within a file"),
            "client_id": file.guesses.get(
                "client_id", Guess(policy.column, caveat="so that a policy's parts are one life")
            ),
        }
        completed.append(replace(file, guesses=file.guesses | ids))
    return completed
