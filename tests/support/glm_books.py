"""Books of dated policies whose deaths follow a known multiple of a table, drawn day by day."""

from datetime import date

import numpy as np
import polars as pl

START, END = date(2016, 1, 1), date(2019, 12, 31)
MALE, SOUTH, LARGE, SELECT, HEIGHT, PEAK = 1.4, 0.8, 0.7, (0.5, 0.75), 0.25, 0.04
"""The true relativities; that of policy years 1 and 2; and the season's amplitude and peak."""


def table_q(ages):
    return 0.03 * 1.07 ** (np.minimum(ages, 105) - 65.0)


def write_table(study, q=table_q):
    study.write("table.csv", "age,qx\n" + "".join(f"{age},{float(q(age))!r}\n" for age in range(40, 111)))
    return '[[expected]]\nname = "table"\ntables = "table.csv"\n'


def years_since(origins, day):
    """Completed years, by month and day. No origin is 29 February."""
    return day.year - origins[0] - (origins[1] > 100 * day.month + day.day)


def book(lives, seed):
    """One policy a life."""
    random = np.random.default_rng(seed)

    def dates(first_year, years):
        year, month, day = (
            random.integers(*ends, lives) for ends in ((first_year, first_year + years), (1, 13), (1, 29))
        )
        return (year, 100 * month + day), pl.select(pl.date(*map(pl.Series, (year, month, day)))).to_series()

    (births, birth_date), (entries, entry_date) = dates(1930, 25), dates(2012, 7)
    is_male, is_south = random.random((2, lives)) < 0.5
    amount = np.round(np.exp(random.normal(9, 0.8, lives)))
    fixed = MALE**is_male * SOUTH**is_south * LARGE ** (amount >= 10_000)
    forces, select = -np.log1p(-table_q(np.arange(120))), np.array([0, *SELECT, 1])
    left, died = random.exponential(size=lives), np.zeros(lives, dtype=np.int64)
    for day in pl.date_range(START, END, eager=True):
        season = HEIGHT * np.cos(2 * np.pi * ((day.timetuple().tm_yday - 0.5) / 365.25 - PEAK))
        in_year = select[np.clip(years_since(entries, day) + 1, 0, 3)]
        left -= forces[years_since(births, day)] * fixed * in_year * np.exp(season) / 365.25
        died[(left < 0) & (died == 0)] = (day - date(1970, 1, 1)).days
    return pl.DataFrame(
        {
            "policy_id": np.arange(lives),
            "birth_date": birth_date,
            "sex": np.where(is_male, "M", "F"),
            "entry_date": entry_date,
            "exit_date": pl.Series(died).replace(0, None).cast(pl.Date),
            "status": np.where(died > 0, "death", "in_force"),
            "amount": amount,
            "region": np.where(is_south, "south", "north"),
        }
    )


def run_book(study, policies, more, *, lines="", top="", extract="", q=table_q):
    """A study of the book on its table. `lines` go under [study], and `more` is further sections."""
    policies.write_csv(study.folder / "policies.csv")
    lines = lines if "factors" in lines else f'factors = ["region"]\n{lines}'
    return study.run_settings(
        f'{top}\n[study]\nstart = {START}\nend = {END}\n{lines}\n[[extracts]]\npath = "policies.csv"\n{extract}\n'
        f"{write_table(study, q)}\n{more}"
    )


def glm(formula, more="", name="g", basis="table"):
    return f'[[glms]]\nname = "{name}"\nexpected = "{basis}"\nformula = "{formula}"\n{more}\n'
