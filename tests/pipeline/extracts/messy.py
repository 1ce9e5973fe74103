"""Small extracts with many faults, most of them on a few rows only, so that chunks disagree."""

import gzip
import io
import zipfile
from datetime import date, timedelta

import polars as pl

HEADERS = ["policy_id", "surname", "birth_date", "entry_date", "exit_date", "status", "sex", "amount", "region"]
AGE_HEADERS = [*HEADERS[:2], "note", "entry_age", "exit_age", *HEADERS[5:]]
DATES = [
    (lambda day: day.isoformat(), ""),
    (lambda day: f"{day:%d/%m/%Y}", ""),
    (lambda day: f"{day:%m/%d/%Y}", ""),
    (lambda day: f"{day:%m/%d/%Y}", ""),
    (lambda day: f"{day:%d/%m/%y}", 'date_format = "%d/%m/%y"\ncentury_start = { birth_date = 1900, "*" = 1950 }'),
    (lambda day: f"{1970 + (day - date(1970, 1, 1)).days / 365.25}", 'date_format = "decimal_year"'),
]
AMOUNTS = [["100", "2.5"], ["100", "100", "1.200", "2,5", "3,25"], ["100"] * 6 + ["1,200", "2.5", "£7"], ["100", "7"]]
ODD_DATES = ["NULL", "", "2015-02-30", "13/01/2015", "01/13/2015", "2015.37", "42005", "0045-01-01", "2015- 1-01"]
ODD_CELLS = {
    "policy_id": ["NA", "", "\ufeff7", "x^1", " 8 ", "Total", "Motor Total"],
    "surname": ["O'Hara", 'a "b" c', "a\nb", "a\n\nb,c", "Oak", "Ærø 名", "\u00a0Ash\u2003", " "],
    "status": ["DTH", "Oak", "", " DEATH", "lapsed"],
    "sex": ["U", "", "female"],
    "amount": ["1.200", "1,200", "$5", "€ -", "1.200,5", "n/a", "1e3", "inf", "1 200", "-.5"],
    "region": ["North", "north ", "Zu\u0308rich", "Zürich", ""],
    "entry_age": ["60,5", "60.500", "NA"],
    "exit_age": ["110+", "70,25"],
}


def messy_extract(random):
    """Files by name, and the settings of the extract that they make."""
    headers = AGE_HEADERS if random.random() < 0.15 else HEADERS
    spell, settings = random.choice(DATES)
    form = random.choices([_delimited, _fixed_width, _parquet], [7, 2, 1])[0]
    if form is _fixed_width:
        spans = ", ".join(f"{name} = [{20 * n + 1}, {20 * n + 20}]" for n, name in enumerate(headers))
        settings += f"\nfixed_width = {{ {spans} }}"
    encoding = random.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "gb18030"])
    settings += '\nencoding = "gb18030"' * (encoding == "gb18030")
    delimiter, files = random.choice(",,,;\t| "), {}
    for name in "ab"[: random.choice([1, 1, 1, 2])]:
        content = form(random, headers, _rows(random, headers, spell), delimiter)
        files[f"{name}.csv"] = _stored(random, content if form is _parquet else _encoded(random, content, encoding))
    return files, f'path = "{"a" if len(files) == 1 else "?"}.csv"\n{settings}'


def _rows(random, headers, spell):
    amounts, oddness, rows = random.choice(AMOUNTS), random.choice([0, 0.01, 0.03, 0.1]), []

    def day(year):
        return spell(date(year, random.randint(1, 12), 1) + timedelta(random.randrange(13)))

    for number in range(random.choice([1, 8, 12, 16])):
        times = [day(1950), day(2015), random.choice(["", day(2017)])] if headers is HEADERS else ["", "60", "70.5"]
        status, sex = random.choice(["death", "in_force"]), random.choice("MF")
        row = [f"P{number}", "Ash", *times, status, sex, random.choice(amounts), "north"]
        for place, name in enumerate(headers):
            if random.random() < oddness:
                row[place] = random.choice(ODD_CELLS.get(name, ODD_DATES))
        rows.append(random.choice(rows) if rows and random.random() < 0.1 else row)
    if random.random() < 0.25:
        rows.insert(random.randrange(len(rows)), ["North subtotal", *[""] * 6, "300", ""])
        rows += [[label, *[""] * 6, "900", ""] for label in random.sample(["Total", "Grand total", "9 rows"], 2)]
    return rows


def _delimited(random, headers, rows, delimiter):
    share_quoted, ending = random.choice([0, 0, 0.1, 1]), delimiter * (random.random() < 0.15)

    def line(cells):
        must = f"{delimiter}\n{random.choice(['', chr(34)])}"
        return delimiter.join(
            '"' + cell.replace('"', '""') + '"'
            if random.random() < share_quoted or set(cell) & set(must) or (delimiter == " " and not cell)
            else cell
            for cell in cells
        )

    lines = [line(row) + ending for row in rows]
    faults = [
        lambda text: text.rpartition(delimiter)[0],
        lambda text: text + delimiter,
        lambda text: text + "\n",
        lambda text: "\n" * 9 + text,
        lambda text: text.replace(delimiter, delimiter + "  "),
        lambda text: " " + text,
        lambda text: text.replace("Ash", random.choice(['"Ash', 'Ash"', '"A"sh'])),
    ]
    for _ in range(random.choice([0, 0, 1, 3])):
        place = random.randrange(len(lines))
        lines[place] = random.choice(faults)(lines[place])
    rule = [line(["---"] * len(headers)) + ending] * (random.random() < 0.1)
    return "\n".join([*random.choice([[], [], ["A title", ""]]), line(headers), *rule, *lines])


def _fixed_width(random, headers, rows, delimiter):
    lines = ["".join(f"{cell:<20}" for cell in row) for row in rows]
    if random.random() < 0.5:
        lines = [line.rstrip() for line in lines]
    return "\n".join(line[:100] if random.random() < 0.05 else line for line in lines)


def _parquet(random, headers, rows, delimiter):
    content, frame = io.BytesIO(), pl.DataFrame(rows, headers, orient="row")
    names = [random.choice([b"\xff", *[name.encode()] * 20]) for name in frame["surname"]]
    frame.with_columns(surname=pl.Series(names)).write_parquet(content, row_group_size=5)
    return content.getvalue()


def _encoded(random, text, encoding):
    text += random.choice(["", "\n", "\n\n", "\n\x1a"])
    content = text.replace("\n", random.choice(["\n", "\n", "\r\n", "\r\n", "\r"])).encode(encoding)
    place = random.randrange(len(content))
    return content[:place] + random.choice([b"\xff", b"\0"]) + content[place:] if random.random() < 0.04 else content


def _stored(random, content):
    if (chance := random.random()) < 0.1:
        return gzip.compress(content, mtime=0)[: -9 if chance < 0.01 else None]
    if chance < 0.2:
        zipped = io.BytesIO()
        with zipfile.ZipFile(zipped, "w") as archive:
            archive.writestr(zipfile.ZipInfo("a.txt"), content)
        return zipped.getvalue()
    return content
