"""Names, postcodes and ids that are one thing written in several ways, and those that only look so."""

from itertools import combinations

import pytest

from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.lives import Deduplication
from tests.support.linkage import person, policy_rows

# The first of each is as its holder writes it.
TRANSLITERATIONS = [
    *("Jürgen Juergen Jurgen", "JÖRG JOERG JORG", "Käthe Kaethe Kathe", "Özlem Oezlem Ozlem", "Lü Lue Lu"),
    *("Håkon Haakon Hakon", "Åse Aase Ase", "Pål Paal Pal", "Søren Soeren Soren Sören", "Bjørn Bjoern Bjorn"),
    *("Sæmundur Saemundur Samundur Sämundur", "Thieß Thiess Thiesz Thies", "Chlœ Chloe", "Győző Gyoezoe Gyozo"),
    *("Guðrún Gudrun Guthrun Gudhrun", "Þórður Thordur Thorthur", "Đorđe Djordje Dorde", "Ðuro Djuro Duro"),
    *("Matthĳs Matthijs Matthys", "Ĳsbrand IJsbrand Ysbrand", "Łukasz Lukasz", "Saša Sasha Sasa", "Žana Zhana Zana"),
    *("Ayşe Ayshe Ayse", "Işıl Isil", "Iñigo Inigo Inyigo", "Məmməd Mammad Memmed", "Ju\u0308rgen Juergen"),
    *("Hans-Jürgen Hans-Juergen Hansjuergen", "Hansjürgen Hans-Juergen Hans-Jurgen", "Dr.Jürgen Juergen"),
]


def lives_of(households, **settings):
    """How many lives each household has. Each is given a birth date of its own."""
    records = [record | {"birth": birth} for birth, household in enumerate(households) for record in household]
    lives = iter(match_lives(policy_rows(records), Deduplication(**settings)).lives["life_id"])
    return [len({next(lives) for _ in household}) for household in households]


def divided(groups, record, **settings):
    """The groups of values whose records are not all one life."""
    found = lives_of([[record(value) for value in group] for group in groups], **settings)
    return [group for group, lives in zip(groups, found, strict=True) if lives > 1]


@pytest.mark.parametrize("form", ["{}/Ash", "Eve/{}"])
def test_an_accented_name_matches_each_transliteration(form):
    groups = [names.split() for names in TRANSLITERATIONS]
    pairs = [[accented, other] for accented, *others in groups for other in others]
    # An added rule compares names exactly, so that no phonetic code can hide a miss.
    exact = {"added_rules": {"names": ["forename", "surname"]}}
    assert not divided(groups + pairs, lambda name: person(form.format(name)))
    assert not divided(groups + pairs, lambda name: person(form.format(name), postcode=None), **exact)


def test_transliterations_match_each_other_and_go_with_the_other_rules():
    forenames = ["Juergen Jurgen", "Joerg Jorg", "Haakon Hakon", "Djordje Dorde", "Martijn Martyn", "Kaethe Kathe"]
    pairs = [[f"{name}/Ash" for name in names.split()] for names in forenames] + [
        ["Jürgen/Müller", "Mueller/Juergen"],
        ["Jürgen Karl/Müller", "Juergen/Mueller", "J./Muller"],
        ["Þór/Ðurić", "Thor/Djuric"],
    ]
    assert not divided(pairs, person)


def test_different_names_stay_apart_even_as_twins():
    twins = [
        *("Xu Xue", "Jo Joe", "Su Sue", "Ma Mae", "Michael Michal", "Joel Jol", "Noel Nol", "Aaron Aron"),
        *("Sara Saara", "Dan Daan", "Yun Yuen", "Manuela Manula", "Marija Marya", "Jürgen Jörgen", "Jörg Jürg"),
        *("Björn Bjarne", "Zoë Zo", "Sasa Sasha", "Gudrun Guthrun", "Thies Thiess"),
    ]
    pairs = [names.split() for names in twins]
    # Somebody else's accent, under another birth date, shows nothing.
    strangers = [["Xü"], ["Jö"], ["Saša"], ["Guðrún"]]
    assert divided(pairs + strangers, lambda name: person(f"{name}/Ash")) == pairs
    household = [person(f"{name}/Müller") for name in ("Jürgen", "Juergen", "Jörg", "Joerg", "J")]
    assert lives_of([household]) == [3]


def at(postcode):
    return person("Orla/Penhallow", postcode=postcode)


def test_a_zip_code_matches_in_every_form():
    ohio = ["44107", "44107-2216", "441072216", "44107 2216", "44107-0001", "44107.0", "441072216.0"]
    boston = ["02134", "2134", "02134-1001", "021341001", "2134-1001"]
    pairs = [pair for forms in (ohio, boston) for pair in combinations(forms, 2)]
    pairs += [(form, "21341001") for form in boston] + [("00601", "6011234"), ("00601-1234", "6011234")]
    assert not divided(pairs, at)


def test_other_postcodes_are_compared_whole():
    pairs = [
        *(("44107-2216", "44108-2216"), ("44107", "4410"), ("00000-1234", "00000"), ("99999-0000", "99999-0000")),
        *(("01310-100", "01310-200"), ("21341001", "21341002"), ("100-0001", "100-0002"), ("1000-001", "1000-002")),
        *(
            ("110001", "110002"),
            ("00-950", "00-951"),
            ("1012 AB", "1012"),
            ("SW1A 1AA", "SW1A"),
            ("1193653471", "119365"),
        ),
    ]
    assert divided(pairs, at) == pairs
    assert divided([("44107-2216", "44107")], at, placeholders=["44107-2216"])


@pytest.mark.parametrize("field", ["client_id", "national_id"])
def test_ids_of_several_columns_match_part_by_part(field):
    same = [("1|23", "1|23"), ("4711", "4711.0")]
    apart = [("1|23", "12|3"), ("A|Unknown", "A|Unknown"), ("A|000000", "A|000000"), ("0|0", "0|0")]
    (same if field == "national_id" else apart).append(("17|0", "17|0"))
    assert divided(same + apart, lambda value: person(**{field: value})) == apart


def test_a_national_id_matches_whether_or_not_it_is_in_several_columns():
    same = [("078|05|1120", "078-05-1120"), ("078|05|1120", "78|5|1120"), ("ab|123456|c", "AB 12 34 56 C")]
    assert not divided(same, lambda value: person(national_id=value))
    assert lives_of([[person(national_id=value) for value in ("1|23", "12|3", "123")]]) == [3]


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_life_with_two_spellings_dies_once(study, partitions):
    rows = """
        1,Jürgen,Müller,10115,1948-01-01,2018-01-01,2018-06-01
        2,Juergen,Mueller,10115,1948-01-01,2018-01-01,2018-06-01
        A1,Orla,Penhallow,44107,1941-03-09,2015-01-01,2019-07-01
        A2,Orla,Penhallow,44107-2216,1941-03-09,2017-01-01,2019-07-01
    """
    study.write("a.csv", "policy_id,forename,surname,postcode,birth_date,entry_date,death_date" + rows)
    version = study.run_settings(
        f'partitions = {partitions}\n[study]\nstart = 2018-01-01\nend = 2019-12-31\n[[extracts]]\npath = "a.csv"'
    )
    assert version.table("policy_lives")["life_id"].n_unique() == version.table("exposure")["deaths"].sum() == 2
