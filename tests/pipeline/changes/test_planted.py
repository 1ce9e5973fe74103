"""A book with planted changes, against a count of each life's days in the two extracts."""

import random
from collections import defaultdict
from dataclasses import astuple, dataclass, replace
from datetime import date, timedelta

import numpy as np
import pytest

from pipeline.changes import causes
from pipeline.changes.comparison import compare_versions
from tests.support.day_by_day import birthday
from tests.support.studies import Study

FIGURES = ("deaths", "central_exposure", "deaths_amount", "central_exposure_amount")
EACH = 9
MIRRORED = [
    ("version_a", "version_b"),
    ("dropped_period", "new_period"),
    ("excluded_period", "restored_period"),
    ("dropped_ages", "new_ages"),
    ("lives_gone", "lives_added"),
    ("merged_lives", "split_lives"),
    ("late_reported_deaths", "withdrawn_deaths"),
]


@dataclass(frozen=True)
class Policy:
    policy_id: str
    client_id: str
    birth_date: date
    entry_date: date
    exit_date: date | None
    status: str
    amount: int


@dataclass(frozen=True)
class Window:
    start: date
    end: date
    excluded: tuple[date, date]
    ages: tuple[int, int]

    def settings(self):
        return (
            f"start = {self.start}\nend = {self.end}\nexclude = [[{self.excluded[0]}, {self.excluded[1]}]]\n"
            f"min_age = {self.ages[0]}\nmax_age = {self.ages[1]}"
        )


A = Window(date(2015, 3, 10), date(2019, 8, 20), (date(2017, 2, 1), date(2017, 5, 14)), (62, 90))
B = Window(date(2016, 7, 5), date(2021, 2, 14), (date(2017, 4, 1), date(2017, 6, 30)), (60, 85))
DAYS = np.arange(A.start.toordinal(), B.end.toordinal() + 1)


def between(first, last):
    return (first.toordinal() <= DAYS) & (last.toordinal() >= DAYS)


def planted_lives(seed):
    """Each life's line, and its policies in each extract."""
    rng = random.Random(seed)

    def day(first, last):
        return first + timedelta(rng.randrange((last - first).days + 1))

    def shared_day():
        return day(date(2017, 7, 1), date(2019, 6, 30))

    lives = []
    edges = [edge + timedelta(n) for w in (A, B) for edge in (w.start, w.end, *w.excluded) for n in (-1, 0, 1)]
    for n in range(200):
        born = rng.choice([date(1940, 2, 29), date(1944, 2, 28), *[day(date(1926, 1, 1), date(1958, 1, 1))] * 4])
        first, last = sorted(rng.choice([rng.choice(edges), day(date(2012, 1, 1), date(2022, 1, 1))]) for _ in "ab")
        status = rng.choice(["in_force", "death", "lapse"])
        policy = Policy(f"s{n}", f"s{n}", born, first, None if status == "in_force" else last, status, n + 1)
        lives.append((None, [policy], [policy]))
    for n in range(EACH):

        def new(name, n=n):
            born, entry = day(date(1936, 1, 1), date(1950, 1, 1)), day(date(2012, 1, 1), date(2017, 1, 1))
            return Policy(f"{name}{n}", f"{name}{n}", born, entry, None, "in_force", rng.randrange(100, 999))

        def ended(policy, status="death", on=None):
            return replace(policy, status=status, exit_date=on or shared_day())

        def second(policy, suffix):
            return replace(policy, policy_id=policy.policy_id + "b", client_id=policy.client_id + suffix, amount=50)

        late, back, moved, born, cover, amount = map(new, ("late", "back", "moved", "born", "cover", "amount"))
        joined, parted, died = ended(new("joined")), ended(new("parted")), shared_day()
        lives += [
            ("late_reported_deaths", [late], [ended(late)]),
            ("withdrawn_deaths", [ended(back)], [back]),
            ("redated_deaths", [ended(moved, on=died)], [ended(moved, on=died + timedelta(rng.choice([1, 30, 500])))]),
            ("corrected_births", [born], [replace(born, birth_date=born.birth_date + timedelta(100))]),
            ("corrected_cover", [cover], [ended(cover, "lapse")]),
            ("corrected_amounts", [amount := ended(amount)], [replace(amount, amount=1000)]),
            ("merged_lives", [joined, second(joined, "b")], [joined, second(joined, "")]),
            ("split_lives", [parted, second(parted, "")], [parted, second(parted, "b")]),
            ("lives_gone", [ended(new("gone"))], []),
            ("lives_added", [], [ended(new("added"))]),
        ]
    return lives


def counted(policies, scope, other):
    """One life's four figures on each day, and the first reason, if any, that the other version lacks that day."""
    born = policies[0].birth_date
    birthdays = np.array([birthday(born, age).toordinal() for age in range(100)])
    age = np.searchsorted(birthdays, DAYS, "right") - 1
    covered = [
        between(p.entry_date, (p.exit_date or date.max) - timedelta(p.status == "lapse")) * p.amount for p in policies
    ]
    amount = np.sum(covered, axis=0)
    observed = (amount > 0) & between(scope.start, scope.end) & ~between(*scope.excluded)
    observed &= (scope.ages[0] <= age) & (age < scope.ages[1])
    years = observed / np.diff(birthdays)[age]
    deaths = observed & np.isin(DAYS, [p.exit_date.toordinal() for p in policies if p.status == "death"])
    lacks = [~between(other.start, other.end), between(*other.excluded), (age < other.ages[0]) | (age >= other.ages[1])]
    return np.array([deaths, years, deaths * amount, years * amount]), np.select(lacks, [0, 1, 2], 3)


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    study, lives = Study(tmp_path_factory.mktemp("planted")), planted_lives(seed=1)
    versions = [
        study.run(
            "\n".join(",".join(str(v or "") for v in astuple(policy)) for life in lives for policy in life[side]),
            header=",".join(Policy.__annotations__),
            study=window.settings(),
            extract='statuses = { lapse = ["lapse"] }',
        )
        for side, window in ((1, A), (2, B))
    ]
    return lives, versions


def bridge_of(a, b):
    return {row["line"]: row for row in compare_versions(a, b, ["bridge"]).parts["bridge"].rows(named=True)}


def test_each_line_is_what_was_planted(book):
    lives, versions = book
    expected = defaultdict(lambda: np.zeros(4))
    for line, *extracts in lives:
        for side, (sign, scope, other) in enumerate([(-1, A, B), (1, B, A)]):
            for client in {policy.client_id for policy in extracts[side]}:
                figures, reasons = counted([p for p in extracts[side] if p.client_id == client], scope, other)
                expected[MIRRORED[0][side]] += figures.sum(axis=1)
                for reason, name in enumerate([*(pair[side] for pair in MIRRORED[1:4]), line]):
                    expected[name] += sign * figures[:, reasons == reason].sum(axis=1)
    found, planted = bridge_of(*versions), {line for line, *_ in lives if line}
    assert all(expected[line].any() for pair in MIRRORED for line in pair)
    for line, row in found.items():
        assert [row[name] for name in FIGURES] == pytest.approx(expected[line], rel=1e-11, abs=1e-8), line
    assert {line: found[line]["lives_affected"] for line in planted} == dict.fromkeys(planted, EACH)
    assert found["late_reported_deaths"]["deaths"] == EACH


def test_the_way_back_is_the_mirror_image_even_in_batches(book, monkeypatch):
    there = bridge_of(*book[1])
    monkeypatch.setattr(causes, "SPELLS_PER_BATCH", 400)
    back = bridge_of(*reversed(book[1]))
    mirror = dict(MIRRORED) | {b: a for a, b in MIRRORED}
    for line, row in there.items():
        sign = 1 if line.startswith("version") else -1
        assert [row[name] for name in FIGURES] == [sign * back[mirror.get(line, line)][name] for name in FIGURES], line
