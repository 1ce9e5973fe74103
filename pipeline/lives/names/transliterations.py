"""One spelling for names that differ only in how a letter such as ü is written in plain Latin letters.

Dropping every E after a U would make twins called Xu and Xue one person. So a spelling is changed only to another
that is held under the same birth date, and only where an accented letter, or the shape of the word, shows them to be
one. Birth dates are never divided between partitions, so the result does not depend on those.
"""

from collections.abc import Callable, Iterable, Mapping

import polars as pl
import scipy
from polars import col

from pipeline.lives.names.comparison import joined
from pipeline.lives.names.normalisation import NAMES

Fold = Callable[[str, pl.Series], pl.Series]
"""Folds the values of a field."""

# Beside the spelling that folding gives, which is mostly the letter without its accent.
_SPELLINGS = {
    "ä": ("ae",),
    "æ": ("a",),
    "å": ("aa",),
    "öőø": ("oe",),
    "œ": ("o",),
    "üű": ("ue",),
    "ß": ("s", "sz"),
    "ð": ("dh", "th", "dj"),
    "đ": ("dj",),
    "ĳ": ("y",),
    "ÿ": ("ij",),
    "čćç": ("ch",),
    "šşș": ("sh",),
    "ž": ("zh",),
    "ţț": ("ts",),
    "ğ": ("gh",),
    "ñ": ("ny", "nn"),
    "ŋ": ("n", "ng"),
    "ŧ": ("t",),
    "ə": ("a", "e"),
}
# Each such letter multiplies a name's spellings.
_MOST_LETTERS = 6
# Pairs of letters that stand for one, even with no accented spelling to show it. They do not in Joe, Koen, Isaac,
# Michaela, Aaron or Elijah.
_DIGRAPHS = (
    (r"([AOU])E([A-Z--AEIOULY][A-Z])", "${1}${2}"),
    (r"AA([A-Z--AEIOURY][A-Z])", "A${1}"),
    (r"IJ([A-Z--AEIOUY]| |$)", "Y${1}"),
    (r"DJ([AEIOU])", "D${1}"),
)


def with_folded_names(records: pl.DataFrame, fold: Fold) -> pl.DataFrame:
    """The records with their names folded, and with one spelling for each name under a birth date."""
    # Names are slow to fold and often repeat, so each is folded once.
    written = {field: records[field].unique().drop_nulls() for field in NAMES}
    names = {field: fold(field, written[field]) for field in NAMES}
    codes = records.lazy().select(col(field).cast(pl.Enum(written[field])).to_physical() for field in NAMES).collect()
    folded = records.with_columns(names[field].gather(codes[field]) for field in NAMES)
    distinct = pl.concat([names[field].alias("name") for field in NAMES]).drop_nulls().unique()
    accented = {field: text.filter(text.str.len_bytes() > text.str.len_chars()) for field, text in written.items()}
    has_digraph = distinct.str.contains("|".join(digraph for digraph, _ in _DIGRAPHS)).any()
    if not (has_digraph or any(text.len() for text in accented.values())):
        return folded
    words = distinct.to_frame().with_columns(word=pl.concat_list(col("name").str.split(" "), _joined("name")))
    words = words.explode("word").unique()
    pairs = _accented_pairs(accented, fold, words["word"]), _digraph_pairs(distinct, words["word"])
    if not any(found.height for found in pairs):
        return folded
    changes = _changes(folded, records, words, *pairs)
    for field in NAMES:
        found = folded.select("birth", name=field).with_row_index().join(changes, on=["birth", "name"])
        folded = folded.with_columns(folded[field].clone().scatter(found["index"], found["spelling"]))
    return folded


def _changes(
    records: pl.DataFrame, given: pl.DataFrame, words: pl.DataFrame, accented: pl.DataFrame, digraphs: pl.DataFrame
) -> pl.DataFrame:
    """The new `spelling` of each `name` under each `birth` date, where it has one. `given` has names as written."""
    paired = pl.concat(pairs[end] for pairs in (accented, digraphs) for end in ("word", "other"))
    held = _by_birth(records).join(words.filter(col("word").is_in(paired.implode())), on="name").unique()
    shown = _by_birth(given).join(accented, on="name"), held.join(digraphs, on="word")
    same = pl.concat(found.select("birth", "word", "other") for found in shown).unique()
    same = same.join(held, left_on=["birth", "other"], right_on=["birth", "word"], how="semi")
    ends = pl.concat(same.select("birth", word=end) for end in ("word", "other"))
    groups = (
        held.join(ends, on=["birth", "word"], how="semi")
        .group_by("birth")
        .agg(col("name").unique())
        .join(same.group_by("birth").agg("word", "other"), on="birth")
    )
    changes = [
        (birth, name, spelling)
        for birth, spelt, firsts, others in groups.iter_rows()
        for name, spelling in _one_spelling(spelt, zip(firsts, others, strict=True)).items()
        if name != spelling
    ]
    return pl.DataFrame(
        changes, {"birth": records["birth"].dtype, "name": pl.String, "spelling": pl.String}, orient="row"
    )


def _joined(name: str) -> pl.Expr:
    return col(name).str.replace_all(" ", "", literal=True)


def _by_birth(records: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(records.select("birth", name=field) for field in NAMES).drop_nulls()


def _accented_pairs(written: Mapping[str, pl.Series], fold: Fold, known: pl.Series) -> pl.DataFrame:
    """For each `name` as written, a folded `word` of it, and an `other` spelling that is among those known."""
    found = [pl.DataFrame(schema=dict.fromkeys(("name", "word", "other"), pl.String))]
    for field, names in written.items():
        letters = col("text").str.count_matches(f"(?i)[{''.join(_SPELLINGS)}]")
        texts = pl.DataFrame({"name": names, "text": names.str.normalize("NFC")})
        texts = texts.filter(letters.is_between(1, _MOST_LETTERS))
        if texts.is_empty():
            continue
        for letter, spellings in _SPELLINGS.items():
            having = texts.filter(col("text").str.contains(pattern := f"(?i)[{letter}]"))
            others = (having.with_columns(col("text").str.replace_all(pattern, spelling)) for spelling in spellings)
            texts = pl.concat([texts, *others])
        both = texts.select("name", word=fold(field, texts["name"]), other=fold(field, texts["text"])).drop_nulls()
        split = both.with_columns(col("word", "other").str.split(" "))
        split = split.filter(col("word").list.len() == col("other").list.len()).explode("word", "other")
        found += [split, both.with_columns(_joined("word"), _joined("other"))]
    is_initial = col("word").str.len_chars() == 1
    return pl.concat(found).filter(col("word") != col("other"), ~is_initial, col("other").is_in(known.implode()))


def _digraph_pairs(names: pl.Series, known: pl.Series) -> pl.DataFrame:
    """Each `word` that has a digraph, and the `other` spelling without it, if that is among those known."""
    words = names.str.split(" ").explode().drop_nulls().unique()
    others = words
    for digraph, letter in _DIGRAPHS:
        others = others.str.replace_all(digraph, letter)
    pairs = pl.DataFrame({"word": words, "other": others})
    return pairs.filter(col("word") != col("other"), col("other").is_in(known.implode()))


def _one_spelling(names: list[str], same: Iterable[tuple[str, str]]) -> dict[str, str]:
    """What to call each name under one birth date, given the pairs of words that are the same."""
    words = scipy.cluster.hierarchy.DisjointSet()
    for pair in same:
        for word in pair:
            words.add(word)
        words.merge(*pair)
    chosen = {word: min(alike, key=lambda word: (len(word), word)) for alike in words.subsets() for word in alike}
    spelt = {name: " ".join(chosen.get(word, word) for word in name.split()) for name in names}
    # HANSJURGEN is HANS JUERGEN, though they have no word in common.
    whole: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (-name.count(" "), name)):
        if joined(name) in chosen:
            first = whole.setdefault(chosen[joined(name)], spelt[name])
            spelt[name] = spelt[name] if joined(spelt[name]) == joined(first) else first
    return spelt
