"""The demo: a simulated book and its claims, with their settings."""

from pathlib import Path

from pipeline.core.errors import InputError
from pipeline.simulation.book import Book, simulate_book, standard_table
from pipeline.simulation.claims import simulate_loss_run

_STUDY = """\
# Simulated annuitants. Their true law is Perks, with `Age * sex`; region has no effect.
name = "annuitants"

[study]
start = 2015-01-01
end = 2019-12-31
min_age = 60
max_age = 105
factors = ["region"]
select_years = 5                  # split the exposure by policy year

[[extracts]]
path = "policies.csv"

[kaplan_meier]
by = ["sex"]
from_age = 60

[[models]]
name = "basic"
laws = "all"
formula = "Age * sex + region"

[[expected]]
name = "made-up standard"         # 10% heavier than the truth
tables = { F = { path = "standard.csv", where = { sex = "F" } }, M = { path = "standard.csv", where = { sex = "M" } } }

[crude_rates]

[[graduations]]
name = "smooth"

[[life_tables]]
name = "pricing"
model = "basic"
interest = [0.02, 0.04]

[reserves]                        # a made-up reserving basis, to set beside the experience
path = "expectancies.csv"
by = ["sex"]
repair = true                     # one of its expectancies is mistyped
functions = ["piecewise_linear"]
"""

_EXPECTANCIES = """\
sex,age,expectancy
F,60,26.5
F,65,20.9
F,70,17.5
F,75,13.5
F,80,10.0
F,85,7.2
F,90,5.0
F,95,3.4
F,100,2.4
M,60,23.1
M,65,18.8
M,70,14.9
M,75,11.5
M,80,8.6
M,85,6.2
M,90,4.5
M,95,3.2
M,100,2.4
"""

_RESERVES = """\
# A simulated loss run of disability claims. Each open claim's reserve over its annual payment is an expectancy.
name = "claims"

[reserves]
path = "claims.csv"
by = ["line"]
functions = "all"

[reserves.field]
x = "indemnity_paid"
y = "medical_paid"
"""


def write_demo(folder: Path) -> list[Path]:
    """Write the data and settings, and return the settings files. No other content is overwritten."""
    contents = {
        "policies.csv": simulate_book(Book(lives=40_000, bad_rows=24)).drop("true_life").write_csv(),
        "claims.csv": simulate_loss_run(claims=20_000, seed=1).write_csv(),
        "standard.csv": standard_table(loading=1.1).write_csv(),
        "expectancies.csv": _EXPECTANCIES,
        "study.toml": _STUDY,
        "reserves.toml": _RESERVES,
    }
    try:
        for name, text in contents.items():
            if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
                raise InputError(f"{folder / name} exists and is not the demo's. Give the demo another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in contents.items():
            (folder / name).write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"{folder}: cannot write the demo ({error.strerror}). Choose another folder.") from None
    return [folder / "study.toml", folder / "reserves.toml"]
