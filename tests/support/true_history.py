"""One true history of a small book, what an office would export of it, and a count of days for each export.

The counts work from the history and the dates of the files. They never see a row.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, timedelta

from tests.support.day_by_day import DAY, birthday

START, END = date(2015, 1, 1), date(2018, 12, 31)
YEAR_ENDS = [date(year, 12, 31) for year in range(2014, 2020)]
LAST_EVENT = YEAR_ENDS[-2]


@dataclass
class Policy:
    id: str
    client: str
    birth: date
    entry: date
    values: dict = field(default_factory=dict)
    """The amount and region from each day on."""
    exits: list = field(default_factory=list)
    """Each (day, status)."""
    resumptions: list = field(default_factory=list)
    mistake: tuple | None = None
    """What the next year-end file says in place of the last exit: an exit, or () if it has not heard."""

    def values_on(self, day):
        return self.values[max(since for since in self.values if since <= day)]

    def exits_known(self, as_at):
        known = [exit for exit in self.exits if exit[0] <= as_at]
        if self.mistake is not None and self.exits[-1][0].year == as_at.year:
            known[-1:] = [self.mistake] * bool(self.mistake)
        return known

    def exit_shown(self, as_at, *, corrected=False):
        """The exit that has it out of force as the day ends, if any."""
        known = [exit for exit in self.exits if exit[0] <= as_at] if corrected else self.exits_known(as_at)
        return known[-1] if len(known) > sum(day <= as_at for day in self.resumptions) else None

    def is_listed(self, as_at):
        return self.entry <= as_at and not self.exit_shown(as_at)


def true_book(chance, lives=60):
    def some_day(after, within):
        day = after + timedelta(chance.randint(1, within))
        edge = date(day.year, 12, 31) + chance.choice([0, 1]) * DAY
        return edge if chance.random() < 0.2 else day

    book = []
    for client in range(lives):
        birth = chance.choice([date(1948, 2, 29), date(1950, 1, 1) + timedelta(chance.randrange(1500))])
        death = some_day(START - 200 * DAY, 3000)
        for number in range(chance.choice([1, 1, 2, 3])):
            day = some_day(START - 1200 * DAY, 2400)
            if day > min(death, LAST_EVENT):
                continue
            book.append(policy := Policy(f"{client}-{number}", f"C{client}", birth, day))
            policy.values[day] = chance.choice([100, 250.5]), chance.choice("NS")
            while (day := some_day(day, 500)) < min(death, LAST_EVENT):
                event = chance.choices(["change", "lapse", "denied"], [6, 3, 0.5])[0]
                if event == "change":
                    policy.values[day] = chance.choice([0, 100, 250.5, 900]), chance.choice("NSW")
                    continue
                policy.exits.append((day, event))
                if event == "denied" or (day := some_day(day, 700)) >= min(death, LAST_EVENT):
                    break
                policy.resumptions.append(day)
            if death <= LAST_EVENT and len(policy.exits) == len(policy.resumptions):
                policy.exits.append((death, "death"))
            _misreport(policy, chance)
    return book


def _misreport(policy, chance):
    day, status = policy.exits[-1] if policy.exits else (None, None)
    if status == "denied":
        policy.mistake = day, "death"
    elif status == "death":
        later = min(day + 40 * DAY, date(day.year, 12, 31))
        # A death that is reported after a lapse of the same year would be taken to correct it.
        unheard = [()] * all(other.year < day.year for other, _ in policy.exits[:-1])
        policy.mistake = chance.choice([None, None, (later, "lapse"), (later, "death"), *unheard])


def _row(policy, values, exit, entry=None, birth=None):
    day, status = exit or (None, "in_force")
    particulars = {"policy_id": policy.id, "client_id": policy.client, "birth_date": birth or policy.birth, "sex": "F"}
    cover = {"entry_date": entry or policy.entry, "exit_date": day, "status": status}
    return particulars | cover | dict(zip(("amount", "region"), values, strict=True))


def stretches(book):
    """A row from each change to the next, as finally known."""
    for policy in book:
        starts = sorted({*policy.values, *policy.resumptions})
        for start, following in zip(starts, [*starts[1:], None], strict=True):
            exit = next((exit for exit in policy.exits if start <= exit[0] < (following or date.max)), None)
            yield _row(policy, policy.values_on(start), exit or (following and (following, "in_force")), start)


def yearly_file(book, as_at, *, cumulative):
    """A row for each policy in force, and each exit or correction that is news. A claim corrects the birth date."""
    before = as_at.replace(year=as_at.year - 1)
    for policy in (policy for policy in book if policy.entry <= as_at):
        exit, is_first = policy.exit_shown(as_at), as_at == YEAR_ENDS[0]
        if cumulative or is_first or not exit or exit != policy.exit_shown(before):
            is_corrected = exit and exit[1] == "death" and policy.entry <= before and not is_first
            yield _row(policy, policy.values_on(as_at), exit, birth=policy.birth - 400 * DAY * bool(is_corrected))


def in_force_list(book, as_at):
    for policy in (policy for policy in book if policy.is_listed(as_at)):
        row = _row(policy, policy.values_on(as_at), None)
        yield {name: value for name, value in row.items() if name not in ("exit_date", "status")}


def exits_file(book, as_at):
    """The exits and corrections that are news."""
    for policy in book:
        old = policy.exits_known(as_at.replace(year=as_at.year - 1)) if as_at > YEAR_ENDS[0] else []
        for day, status in policy.exits_known(as_at):
            if (day, status) not in old:
                yield {"policy_id": policy.id, "exit_date": day, "status": status}


def _year_ends(day):
    return date(day.year - 1, 12, 31), date(day.year, 12, 31)


@dataclass
class Knowledge:
    """What a layout can know of one policy."""

    exits: list
    observed: object
    """For a day: whether the policy was under observation as it began."""
    values: object
    observed_from: date
    reversed_until: date
    """Lapses before this day are known to have been reversed."""


def known_from_stretches(policy):
    def observed(day):
        return policy.entry <= day and sum(x < day for x, _ in policy.exits) == sum(
            x <= day for x in policy.resumptions
        )

    return Knowledge(policy.exits, observed, policy.values_on, policy.entry, max(policy.resumptions, default=date.min))


def known_from_yearly_files(policy):
    """A lapse that is reversed within its year is never seen, and values are seen only at year-ends."""
    exits = sorted({exit for as_at in YEAR_ENDS if (exit := policy.exit_shown(as_at, corrected=True))})
    shown = [as_at for as_at in YEAR_ENDS if policy.is_listed(as_at)] + [day for day, _ in exits]

    def observed(day):
        before, _ = _year_ends(day)
        return policy.entry <= day and not policy.exit_shown(before) and not any(before < x < day for x, _ in exits)

    def values(day):
        before, after = _year_ends(day)
        return policy.values_on(before if policy.entry <= before else after)

    return Knowledge(exits, observed, values, policy.entry, max(shown))


def known_from_lists(policy):
    listed = [as_at for as_at in YEAR_ENDS if policy.is_listed(as_at)]

    def observed(day):
        before, _ = _year_ends(day)
        return before in listed and not any(before < x < day for x, _ in policy.exits)

    def values(day):
        return policy.values_on(max(as_at for as_at in listed if as_at < day))

    if not listed:
        return Knowledge([], observed, values, date.max, date.min)
    return Knowledge(policy.exits, observed, values, listed[0] + DAY, listed[-1])


def count_days(book, knowing, decrement="death", unit="life", reinstatements=None):
    """The deaths and exposure, by count and amount, of each (age, year, region)."""
    cube, lives = defaultdict(lambda: defaultdict(float)), defaultdict(list)
    for policy in book:
        lives[policy.client].append((policy, knowing(policy)))
    for policies in lives.values():
        death = min((x for _, known in policies for x, status in known.exits if status == "death"), default=date.max)
        days = [START + n * DAY for n in range((min(END, death) - START).days + 1)]
        exposed = defaultdict(list)
        for policy, known in policies:
            for day, ends in _days_at_risk(known, days, death, decrement, reinstatements):
                exposed[day].append((policy.entry, *known.values(day)[::-1], ends))
        birth = policies[0][0].birth
        for day, held in exposed.items():
            if unit == "life":
                held = [(*min(held)[:2], sum(amount for _, _, amount, _ in held), day == death)]
            age = day.year - birth.year - (day < birthday(birth, day.year - birth.year))
            time = 1 / (birthday(birth, age + 1) - birthday(birth, age)).days
            for _, region, amount, ends in held:
                for suffix, weight in (("", 1), ("_amount", amount)):
                    cube[age, day.year, region]["deaths" + suffix] += weight * ends
                    cube[age, day.year, region]["central_exposure" + suffix] += weight * time
    return cube


def _days_at_risk(known, days, death, decrement, reinstatements):
    """Each day, and whether the decrement ends it."""
    exits = dict(known.exits)
    if reinstatements == "net":
        exits = {day: status for day, status in exits.items() if status != "lapse" or day >= known.reversed_until}
    elif decrement == "lapse" and reinstatements is None and "lapse" in exits.values():
        days = [day for day in days if day <= min(x for x, status in exits.items() if status == "lapse")]
    for day in days:
        is_unbroken = known.observed_from <= day <= min(exits, default=day)
        is_observed = is_unbroken if reinstatements == "net" else known.observed(day)
        status = exits.get(day) or ("death" if day == death else None)
        if is_observed and status in (None, decrement) and (day < death or decrement == "death"):
            yield day, status == decrement
