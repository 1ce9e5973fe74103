"""A simulated book of households, whose policies spell their holders in several ways."""

import random
import string
from datetime import timedelta

import polars as pl

from pipeline.simulation.book import Book, simulate_book

# Shares of lives.
TWINS, SPOUSES = 0.01, 0.3
# Shares of policies, each drawn independently of the others.
NATIONAL_IDS, TITLES, INITIALS, MISSPELT_SURNAMES, SWAPPED = 0.6, 0.15, 0.1, 0.05, 0.02
RESPELLINGS = (("ey", "y"), ("ck", "k"), ("ee", "ea"), ("ll", "l"), ("our", "ur"), ("Wh", "W"), ("ore", "oor"))


def messy_book(households, seed, mistyped_forenames=0.0, mistyped_births=0.0, twins=TWINS):
    """One row per policy, with its `true_life` and `true_forename`.

    Twins and spouses share a surname and a postcode.
    """
    draw = random.Random(seed)
    heads = simulate_book(Book(lives=households, seed=seed, duplicates=0))
    forenames = {sex: sorted(set(heads.filter(sex=sex)["forename"])) for sex in "FM"}
    people = []
    for head in heads.select("forename", "surname", "postcode", "sex", "birth_date").iter_rows(named=True):
        people.append(head)
        if draw.random() < twins:
            sex = head["sex"] if draw.random() < 2 / 3 else opposite(head["sex"])
            # Twins often share an initial, which is the hard case.
            alike = head["forename"][0] + draw.choice(["arlo", "erris", "ynne"])
            other = draw.choice([name for name in forenames[sex] if name != head["forename"]])
            people.append(head | {"sex": sex, "forename": alike if draw.random() < 0.25 else other})
        if draw.random() < SPOUSES:
            sex, birth = opposite(head["sex"]), head["birth_date"] + timedelta(round(draw.gauss(0, 1200)))
            people.append(head | {"sex": sex, "forename": draw.choice(forenames[sex]), "birth_date": birth})
    rows = []
    for life, person in enumerate(people):
        national_id = f"QQ{draw.randrange(10**8):08}C"
        person = person | {"true_life": life, "true_forename": person["forename"], "national_id": national_id}
        for _ in range(draw.choices([1, 2, 3, 4], [75, 18, 5, 2])[0]):
            rows.append(as_written(person, draw, mistyped_forenames, mistyped_births))
    draw.shuffle(rows)
    return pl.DataFrame(rows, infer_schema_length=None).with_columns(policy_id=pl.format("P{}", pl.int_range(pl.len())))


def opposite(sex):
    return "F" if sex == "M" else "M"


def as_written(person, draw, mistyped_forenames, mistyped_births):
    forename, surname, birth = person["forename"], person["surname"], person["birth_date"]
    if draw.random() < MISSPELT_SURNAMES:
        respelt = [surname.replace(old, new) for old, new in RESPELLINGS if old in surname]
        surname = draw.choice(respelt) if respelt and draw.random() < 0.5 else slip(surname, draw)
    if draw.random() < mistyped_forenames:
        forename = slip(forename, draw)
    if draw.random() < INITIALS:
        forename = forename[0] + "."
    if draw.random() < SWAPPED:
        forename, surname = surname, forename
    if draw.random() < TITLES:
        forename = f"{draw.choice(['Dr', 'Mr' if person['sex'] == 'M' else 'Mrs'])} {forename}"
    if draw.random() < mistyped_births:
        birth = birth.replace(day=birth.day + 10 if birth.day <= 18 else birth.day - 10)
    national_id = person["national_id"] if draw.random() < NATIONAL_IDS else None
    return person | {"forename": forename, "surname": surname, "birth_date": birth, "national_id": national_id}


def slip(name, draw):
    """The name with a letter dropped, added, changed or transposed, anywhere in it."""
    place, letter = draw.randrange(len(name) - 1), draw.choice(string.ascii_lowercase)
    one, two = name[place : place + 2]
    return name[:place] + draw.choice([two, one + letter + two, letter + two, two + one]) + name[place + 2 :]
