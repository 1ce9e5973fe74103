"""A synthetic book of annuities, with known mortality, duplicate lives and a few bad rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import InputError, new_file
from pipeline.core.timeline import OLDEST_AGE, birthday, day_number, exact_age
from pipeline.core.wording import suggestion
from pipeline.fitting.data.design import term_name
from pipeline.laws.actuarial import PERKS
from pipeline.laws.catalogue import build_laws
from pipeline.laws.lifetime import Lifetime

RICHARDS_PERKS = {
    "F": Lifetime(PERKS, {"Intercept": -13.7851, "Age": 0.1320}),
    "M": Lifetime(PERKS, {"Intercept": -13.7851 + 1.8162, "Age": 0.1320 - 0.01736}),
}
"""The fit to a large annuity portfolio in Table 6 of Richards (2010)."""

_FORENAMES = {
    "F": "Alice Beatrice Clare Dorothy Edith Frances Grace Helen Irene Joan Kathleen Lilian Mary Norah Olive",
    "M": "Albert Brian Colin David Edward Frank George Harold Ian John Kenneth Leslie Michael Norman Owen",
}
_SURNAME_STARTS = "Ash Black Brad Cald Dun Fair Green Hart King Lang Mar Nor Pem Red Stan Thorn Wake Whit"
_SURNAME_ENDS = "bourne bridge brook by combe croft field ford ham hurst ley more ton well wick wood worth"
_REGIONS = ("central", "east", "north", "south", "west")
_LETTERS = "ABCDEFGHJKLMNPRSTWY"


@dataclass(frozen=True)
class Book:
    """What to simulate. Lives enter from five years before `start` until `end`."""

    lives: int = 20_000
    seed: int = 1
    start: date = date(2015, 1, 1)
    end: date = date(2019, 12, 31)
    lifetimes: Mapping[str, Lifetime] = field(default_factory=lambda: RICHARDS_PERKS)
    duplicates: float = 0.2
    """The share of lives with a second policy."""
    bad_rows: int = 0
    entry_ages: tuple[float, float] = (55, 95)

    def __post_init__(self) -> None:
        if not 1200 <= self.start.year <= self.end.year < 9000 or self.end < self.start:
            raise InputError("The start must not come after the end, and both must be in the years 1200 to 8999.")
        if not 0 <= self.entry_ages[0] <= self.entry_ages[1] <= OLDEST_AGE:
            raise InputError(f"The entry ages must be in order, from 0 to {OLDEST_AGE}.")


def lifetimes_by_sex(law: str | None, terms: Mapping[str, str]) -> Mapping[str, Lifetime]:
    """Lifetimes from terms as `model_parameters` names them: each parameter, and any effect of `sex.M`."""
    if law is None and not terms:
        return RICHARDS_PERKS
    laws = build_laws()
    if law not in laws:
        raise InputError(f"Name the law that the parameters belong to. {suggestion(law or '', laws)}")
    effects = {name: term_name((("sex", "M"),), name) for name in laws[law].parameters}
    for term in terms:
        if term not in (known := [*effects, *effects.values()]):
            raise InputError(f"'{term}' is not a term of the {law} law. {suggestion(term, known)}")
    try:
        values = {term: float(text) for term, text in terms.items()}
    except ValueError as error:
        raise InputError(f"A parameter is not a number: {error}.") from None
    women = Lifetime(laws[law], {name: values[name] for name in effects if name in values})
    men = Lifetime(laws[law], {name: values[name] + values.get(effect, 0) for name, effect in effects.items()})
    return {"F": women, "M": men}


def standard_table(loading: float) -> pl.DataFrame:
    """q by sex and age, for the default mortality with its force multiplied by a loading."""
    ages = np.arange(50, 121)
    return pl.concat(
        pl.DataFrame({"sex": sex, "age": ages, "qx": np.round(1 - lifetime.survival(ages, 1) ** loading, 6)})
        for sex, lifetime in RICHARDS_PERKS.items()
    )


def write_extract(rows: pl.DataFrame, path: Path) -> None:
    """Write a new file in the format that its name gives."""
    if not path.name.endswith((".csv", ".csv.gz", ".parquet")):
        raise InputError(f"{path}: the name must end in .csv, .csv.gz or .parquet.")
    with new_file(path) as file:
        if path.suffix == ".parquet":
            rows.write_parquet(file)
        else:
            rows.write_csv(file, compression="gzip" if path.suffix == ".gz" else "uncompressed", check_extension=False)


def simulate_book(book: Book) -> pl.DataFrame:
    """One row per policy, in random order. `true_life` says which policies are of one person."""
    random = np.random.default_rng(book.seed)
    lives = _with_identities(_lives(book, random), random)
    policies = pl.concat([lives, _second_policies(lives, book, random)])
    policies = policies[random.permutation(policies.height)]
    rows = policies.select(
        pl.format("P{}", (pl.int_range(pl.len()) + 1).cast(pl.String).str.zfill(8)).alias("policy_id"),
        *("forename", "surname", "postcode", "national_id", "sex", "region"),
        birth_date=col("birth").cast(pl.Date),
        entry_date=col("entry").cast(pl.Date),
        exit_date=col("death").cast(pl.Date),
        status=pl.when(col("death").is_null()).then(pl.lit("in_force")).otherwise(pl.lit("death")),
        amount=pl.Series(np.round(random.lognormal(7.8, 1.0, policies.height), 2)),
        true_life="true_life",
    )
    return _spoiled(rows, book.bad_rows)


def _lives(book: Book, random: np.random.Generator) -> pl.DataFrame:
    last_day = day_number(book.end)
    entry = random.integers(day_number(book.start) - 1826, last_day + 1, book.lives)
    youngest, oldest = book.entry_ages
    birth = entry - ((youngest + (oldest - youngest) * random.beta(1.6, 2.8, book.lives)) * 365.25).astype(np.int64)
    sex = random.choice(sorted(book.lifetimes), book.lives)
    lives = pl.DataFrame({"true_life": np.arange(1, book.lives + 1), "sex": sex, "birth": birth, "entry": entry})
    lives = lives.with_columns(death=death_days(lives, "entry", book.lifetimes, random))
    return lives.with_columns(death=pl.when(col("death") <= last_day).then("death"))


def death_days(
    lives: pl.DataFrame, alive_on: str, lifetimes: Mapping[str, Lifetime], random: np.random.Generator
) -> pl.Series:
    """A day of death for each `sex` and `birth`, given life at the start of the day in the column `alive_on`."""
    sex = lives["sex"]
    age = lives.select(exact_age(col("birth"), col(alive_on))).to_series().to_numpy().copy()
    for level, lifetime in sorted(lifetimes.items()):
        chosen = (sex == level).to_numpy()
        age[chosen] += np.minimum(lifetime.simulate(age[chosen], seed=random), 1000)
    lives = lives.with_columns(whole=np.floor(age).astype(np.int64), fraction=age % 1)
    last, following = birthday(col("birth"), col("whole")), birthday(col("birth"), col("whole") + 1)
    death = pl.max_horizontal(alive_on, last + (col("fraction") * (following - last)).floor().cast(pl.Int64))
    return lives.select(death=death).to_series()


def _with_identities(lives: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    def drawn(choices: "list[str] | tuple[str, ...]") -> pl.Series:
        return pl.Series(choices)[random.integers(len(choices), size=lives.height)]

    letters, digits = list(_LETTERS), list("123456789")
    women, men = drawn(_FORENAMES["F"].split()), drawn(_FORENAMES["M"].split())
    # The prefix QQ is never issued, so these are nobody's numbers.
    number = pl.format("QQ{}C", (col("true_life") + 10_000_000).cast(pl.String))
    return lives.with_columns(
        forename=pl.when(col("sex") == "F").then(women).otherwise(men),
        surname=drawn(_SURNAME_STARTS.split()) + drawn(_SURNAME_ENDS.split()),
        postcode="Q" + drawn(letters) + drawn(digits) + " " + drawn(digits) + drawn(letters) + drawn(letters),
        national_id=pl.when(pl.Series(random.random(lives.height) < 0.6)).then(number),
        region=drawn(_REGIONS),
    )


def _second_policies(lives: pl.DataFrame, book: Book, random: np.random.Generator) -> pl.DataFrame:
    """Bought up to three years after the first by lives then alive, and often written a little differently."""
    second = lives.filter(random.random(lives.height) < book.duplicates)
    latest = col("death").fill_null(day_number(book.end))
    second = second.with_columns(
        entry=pl.min_horizontal(col("entry") + pl.Series(random.integers(0, 1096, second.height)), latest),
        change=random.integers(0, 6, second.height),
    )
    change, forename = col("change"), col("forename")
    return second.with_columns(
        forename=pl.when(change == 0)
        .then(forename.str.head(1))
        .when(change == 1)
        .then(pl.format("Dr {}", forename))
        .when(change == 2)
        .then("surname")
        .otherwise(forename),
        surname=pl.when(change == 2).then(forename).otherwise(col("surname").str.to_uppercase()),
        postcode=pl.when(change == 3).then(col("postcode").str.replace(" ", "")).otherwise("postcode"),
        national_id=pl.when(change >= 4).then("national_id"),
    ).drop("change")


def _spoiled(rows: pl.DataFrame, bad_rows: int) -> pl.DataFrame:
    """The first rows, each with one of four common faults."""
    position = pl.int_range(pl.len())
    fault = pl.when(position < bad_rows).then(position % 4).otherwise(-1)
    return rows.with_columns(
        birth_date=pl.when(fault != 0).then("birth_date"),
        sex=pl.when(fault == 1).then(pl.lit("U")).otherwise("sex"),
        amount=pl.when(fault == 2).then(-col("amount")).otherwise("amount"),
        exit_date=pl.when(fault == 3).then(col("entry_date").dt.offset_by("-1y")).otherwise("exit_date"),
    )
