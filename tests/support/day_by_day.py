"""Exposure counted one life and one day at a time, straight from the written conventions."""

from collections import defaultdict
from datetime import date, timedelta

DAY = timedelta(1)


def birthday(birth, age):
    try:
        return birth.replace(year=birth.year + age)
    except ValueError:
        return date(birth.year + age, 2, 28)


def covers(row, day, end, exit_included):
    if day < row["entry_date"]:
        return False
    if (row["status"] == "in_force" or row["exit_date"] > end) and row["as_at"] and day > row["as_at"]:
        return False
    if row["exit_date"] is None:
        return True
    return day <= row["exit_date"] if row["status"] == "death" or exit_included else day < row["exit_date"]


def count_days(rows, start, end, min_age, max_age, exit_included):
    """The cube, keyed by (age, year, sex, region). Rows are of one life if they share a client id."""
    lives = defaultdict(list)
    for row in rows:
        lives[row["client_id"]].append(row)
    cube = defaultdict(lambda: defaultdict(float))
    for life_rows in lives.values():
        birth = life_rows[0]["birth_date"]
        death = min((row["exit_date"] for row in life_rows if row["status"] == "death"), default=None)
        for day in (start + n * DAY for n in range((min(end, death or end) - start).days + 1)):
            age = day.year - birth.year - (day < birthday(birth, day.year - birth.year))
            policies = defaultdict(list)
            for row in life_rows:
                if covers(row, day, end, exit_included):
                    policies[row["policy_id"]].append(row)
            if not policies or not min_age <= age < max_age:
                continue
            standing = [
                max(
                    sorted(stretches, key=lambda r: r["region"]),
                    key=lambda r: (r["entry_date"], r["amount"]),
                )
                for stretches in policies.values()
            ]
            entered = {p: min(r["entry_date"] for r in life_rows if r["policy_id"] == p) for p in policies}
            first = min(standing, key=lambda row: (entered[row["policy_id"]], row["region"]))
            amount = sum(row["amount"] for row in standing)
            next_birthday = birthday(birth, age + 1)
            length = (next_birthday - birthday(birth, age)).days
            cell = cube[age, day.year, first["sex"], first["region"]]
            for suffix, weight in (("", 1), ("_amount", amount), ("_amount_squared", amount**2)):
                cell["deaths" + suffix] += weight * (day == death)
                cell["central_exposure" + suffix] += weight / length
                cell["initial_exposure" + suffix] += (
                    weight * ((next_birthday - day).days if day == death else 1) / length
                )
    return cube
