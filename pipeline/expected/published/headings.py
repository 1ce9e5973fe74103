"""What the words above a table's columns say: a key such as age, or a rate with its sex, year, duration and unit."""

import re
import unicodedata
from dataclasses import dataclass, fields, replace

# Longer numbers come first, as "per 100" begins them all.
_UNITS = {
    "per_100000": r"(per|x|×|\*) ?100[,. ]?000\b|\b100,?000 ?[*×·]? ?(?=[qmμ])",
    "per_10000": r"(per|x|×|\*) ?10[,. ]?000\b|\b10,?000 ?[*×·]? ?(?=[qmμ])",
    "per_thousand": r"(per|x|×|\*) ?1[,. ]?000\b|\b1,?000 ?[*×·]? ?(?=[qmμ])|per ?(thousand|mille?)\b|‰",
    "percent": r"(in )?(%|\bper ?cent(ages?)?\b|\bpct\b)|per 100\b|\b100 ?[*×·]? ?(?=q)",
}
_SEXES = {"F": r"\b(females?|wom[ae]n)\b", "M": r"\b(males?|m[ae]n)\b"}
# A lone m is a sex only beside another word or an f, for it is also the symbol of a central rate.
_SEX_LETTER = r"^([mf])$|^([mf]) (?=[q\d]|m[xu]|rate)|(?<=\S) \(?([mf])\)?$|(?<=^qx)([mf])$"
_X = r"(x|\(x\)|\(?x,t\)?)"
_MEASURES = {
    "probability": rf"[1n]?q{_X}?|(death|mortality)probabilit(y|ies).*|probabilit(y|ies)of(dying|death).*",
    "rate": r"rates?",
    "improvement": r"(mortality|annual)?improvements?(rates?)?",
    "central_rate": rf"[1n]?m{_X}|central(death|mortality)?rates?(ofmortality)?(\(?mx\)?)?",
    "force": r"(mu|μ)\(?x\+(1[/⁄]2|0?\.5)\)?",
    "some_force": rf"(mu|μ){_X}?|force(ofmortality)?|hazard(rate)?",
}
_ROLES = {
    "issue_age": r"iss(ue|\.)?age(\[?x\]?)?|ageat(issue|entry|selection)|(entry|select)age|(age)?\[x\]",
    "attained_age": r"(att(\.|ained|n\.?)?|ult(\.|imate)?)age|ageattained|(age)?\(?x\+\d+\)?",
    "age": r"x|(exact)?ages?(\(?(x|(in)?years?|exact|(last|nearest|next)(birthday)?)\)?|group|range|interval|band)*",
    "birth_year": r"(birth|cohort)(year|cohort)?|yearofbirth|yob|generation",
    "year": r"(calendar)?years?|period",
    "duration": r"dur(\.|ations?)?|policyyears?",
    "sex": r"sex|gender",
}
_Q = r"(?:q|m|mu|μ)"
_YEAR = rf"(?:x|y|year|{_Q}x?|rate)?\(?((?:1[6-9]|2[0-2])\d\d)(?:[.,]0+)?\)?(?:\+|and(?:later|after|beyond))?"
_DURATION = r"(?:x|d|t|dur\.?|durations?|(?:policy)?years?|select|sel|age|q)?(\d{1,3})(?:[.,]0+)?(\+|andover)?"
_ULTIMATE = r"(?:q\(?)?ult(?:\.|imate)?\)?(?:rates?|qx?)?"
_SELECT_SYMBOL = rf"{_Q}\(?\[x(-[\dt]+)?\](?:\+(\d+))?\)?"
_ULTIMATE_SYMBOL = rf"{_Q}\(?x\+(\d+)\)?"
_RATE_WORDS = r"\b(rates?|q ?\(?x?|m ?\(?x|probabilit\w+|improvements?)\b|\dq"

WANTED = frozenset(
    [
        *("age", "x", "age_(years)", "age_x", "age_(x)", "ages", "exact_age", "age_group", "[x]", "age_[x]"),
        *("issue_age", "iss._age", "attained_age", "att._age", "age_at_entry", "entry_age", "birth_year"),
        *("year_of_birth", "cohort", "policy_year", "sex", "male", "males", "female", "females", "men", "women"),
        *("mx", "m(x)", "mu", "mux", "ultimate", "ult", "ult.", "q[x]"),
    ]
)
"""Folded headings by which the header of a published layout is found among titles."""
YEARS = frozenset(map(str, range(1800, 2201)))


@dataclass(frozen=True)
class Heading:
    """What one cell says, or all those above a column. What it does not say is None."""

    role: str | None = None
    """The key that the column holds, as in `_ROLES`."""
    measure: str | None = None
    sex: str | None = None
    unit: str | None = None
    year: int | None = None
    number: int | None = None
    """A duration as it is written, which may count from 0; or an age, where ages run across."""
    is_ultimate: bool | None = None
    listed_by: str | None = None
    """What a symbol says that the row's age is: q[x]+1 and q(x+2) the age at issue, and q[x-1]+1 the attained age."""
    is_symbol: bool | None = None
    is_unknown: bool | None = None
    """Whether it has other words."""

    def over(self, other: "Heading") -> "Heading":
        """This, with what it does not say taken from another."""
        unsaid = (field.name for field in fields(self) if getattr(self, field.name) is None)
        return replace(self, **{name: getattr(other, name) for name in unsaid})

    @property
    def is_across(self) -> bool:
        return self.year is not None or self.number is not None or bool(self.is_ultimate)


def _folded(text: str) -> str:
    plain = re.sub(r"[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text).casefold())
    return " ".join(re.sub(r"[{}]", "", plain).replace("_", " ").split())


def _taken(patterns: dict[str, str], text: str) -> tuple[str | None, str]:
    """The first meaning whose pattern is in the text, and the text without it."""
    for meaning, pattern in patterns.items():
        if re.search(pattern, text):
            return meaning, re.sub(pattern, " ", text)
    return None, text


def _meaning(patterns: dict[str, str], word: str) -> str | None:
    return next((meaning for meaning, pattern in patterns.items() if re.fullmatch(pattern, word)), None)


def read_heading(cell: str) -> Heading:
    """The meaning of one cell."""
    unit, text = _taken(_UNITS, _folded(cell))
    sex, text = _taken(_SEXES, text)
    text = re.sub(r"\(\s*\)|\[\s*\]", "", text).strip(" ,:;-/")
    if not sex and (letter := re.search(_SEX_LETTER, text)):
        sex, text = letter[letter.lastindex or 0].upper(), text.replace(letter[0], "", 1)
    said, word = Heading(sex=sex, unit=unit), text.replace(" ", "")
    # A corner such as "Age \ Year" names the rows first.
    if role := _meaning(_ROLES, re.split(r"[\\/]", word)[0]):
        return replace(said, role=role)
    if measure := _meaning(_MEASURES, word):
        return replace(said, measure=measure)
    symbol = re.match(r"mu|μ|m(?=[x\[(])", word)
    said = replace(said, measure=symbol and ("central_rate" if symbol[0] == "m" else "some_force"))
    if found := re.fullmatch(_YEAR, word):
        return replace(said, year=int(found[1]))
    if found := re.fullmatch(_SELECT_SYMBOL, word):
        listed_by = "attained_age" if found[1] else "issue_age" if found[2] else None
        return replace(said, number=int(found[2] or 0), listed_by=listed_by, is_symbol=True)
    if re.fullmatch(_ULTIMATE_SYMBOL, word):
        return replace(said, is_ultimate=True, listed_by="issue_age")
    if found := re.fullmatch(_DURATION, word):
        return replace(said, number=int(found[1]), is_ultimate=bool(found[2]) or None)
    if re.fullmatch(_ULTIMATE, word):
        return replace(said, is_ultimate=True)
    if re.fullmatch(r"sel(\.|ect)?(rates?|qx?)?", word):
        return replace(said, number=1)
    return Heading(sex=sex, unit=unit, is_unknown=bool(word) or None)


def unit_in_titles(titles: list[str]) -> str | None:
    """The one unit that the titles give for rates. A rate of interest, or a number of survivors, is not one."""
    lines = (line for line in map(_folded, titles) if re.search(_RATE_WORDS, line))
    # A percentage that follows a number is that number's.
    units = {_taken(_UNITS, re.sub(r"\d ?(%|per ?cent)", "", line))[0] for line in lines} - {None}
    return units.pop() if len(units) == 1 else None
