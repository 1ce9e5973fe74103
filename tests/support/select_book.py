"""A book of policies whose mortality is Gompertz's, lighter in the first two policy years."""

import numpy as np
import polars as pl

SELECT = (0.5, 0.75)
PERIOD = "start = 2015-01-01\nend = 2019-12-31\n"
PLANS = {"=term": 1.0, "whole, life": 1.3}


def force(age):
    return np.exp(-9 + 0.09 * age)


def standard_table():
    """Not quite the shape of the truth."""
    return "age,qx\n" + "".join(f"{age},{1 - np.exp(-0.002 - force(age + 0.5))}\n" for age in range(40, 111))


def select_book(policies=20_000, lapse=0.0):
    """Men die 1.4 times as fast as women. A share `lapse` of the policies lapses just before each anniversary."""
    random = np.random.default_rng(1)
    issued = np.datetime64("2010-01-01") + random.integers(0, 3600, policies)
    age, is_male = random.uniform(55, 80, policies), random.random(policies) < 0.5
    plan = random.choice(list(PLANS), policies)
    left = random.exponential(1, policies) / np.where(is_male, 1.4, 1) / np.vectorize(PLANS.get)(plan)
    years = np.full(policies, np.nan)
    for start, (length, share) in enumerate(zip((1, 1, 100), (*SELECT, 1), strict=True)):
        scale = share * force(age + start) / 0.09
        within = np.log1p(np.maximum(left, 0) / scale) / 0.09
        years = np.where(np.isnan(years) & (within <= length), start + within, years)
        left = left - scale * np.expm1(0.09 * length)
    lapsed = random.geometric(lapse, policies) - 0.02 if lapse else np.inf
    days = (np.minimum(years, lapsed) * 365.25).astype(int)
    frame = pl.DataFrame(
        {
            "policy_id": np.arange(policies),
            "birth_date": issued - (age * 365.25).astype(int),
            "sex": np.where(is_male, "M", "F"),
            "plan": plan,
            "entry_date": issued,
            "exit_date": issued + days,
            "status": np.where(years < lapsed, "death", "lapse"),
        }
    )
    has_left = pl.col("exit_date").dt.year() < 2020
    frame = frame.with_columns(pl.when(has_left).then("exit_date"), pl.when(has_left).then("status"))
    return frame.with_columns(pl.col("status").fill_null("in_force")).write_csv().encode()
