"""Lives under a known Gompertz law, watched from 2015 to 2019, and the policies that they hold."""

from datetime import date

import numpy as np
import polars as pl
from polars import col

INTERCEPT, SLOPE = -10.3, 0.1
START, DAYS = date(2015, 1, 1), 1826


def hazard(age):
    return np.exp(INTERCEPT + SLOPE * age)


def integrated(low, high):
    return (hazard(high) - hazard(low)) / SLOPE


def lifetimes(random, ages):
    return np.log1p(SLOPE * random.standard_exponential(ages.size) / hazard(ages)) / SLOPE


def lives(size, seed=1, ages=(70, 90)):
    """One row a life, each entering in the first year at an exact `age` that is evenly spread."""
    random = np.random.default_rng(seed)
    age, entry = random.uniform(*ages, size), random.integers(0, 365, size)
    death = entry + (lifetimes(random, age) * 365.25).astype(int)
    days = {"birth_date": entry - (age * 365.25).round().astype(int), "entry_date": entry, "exit_date": death}
    return (
        pl.DataFrame(days)
        .select(
            (pl.all() + pl.lit(START).cast(pl.Int64)).cast(pl.Date),
            client_id=pl.format("C{}", pl.int_range(size)),
            age=pl.Series(age),
            sex=pl.Series(random.choice(["F", "M"], size)),
            amount=pl.Series(random.choice([1000, 2000, 9000], size)),
            status=pl.Series(np.where(death < DAYS, "death", "in_force")),
        )
        .with_columns(pl.when(status="death").then("exit_date"))
    )


def policies(people, held, *, one_claim=False):
    """`held` copies of each life's row. With `one_claim`, only the first policy reports the death."""
    rows = people.with_columns(copy=pl.int_ranges(held)).explode("copy")
    if one_claim:
        rows = rows.with_columns(
            pl.when(copy=0).then("exit_date"), status=pl.when(copy=0).then("status").otherwise(pl.lit("in_force"))
        )
    return rows.with_columns(policy_id=col("client_id") + "-" + col("copy").cast(pl.String)).drop("copy", "age")


def table_of_rates():
    """The law as a standard table."""
    return "age,qx\n" + "".join(f"{age},{-np.expm1(-integrated(age, age + 1))}\n" for age in range(50, 110))
