import io
import subprocess
import sys

import polars as pl
import pytest

from flows.study.summary import model_lines
from tests.support.studies import HEADER, PERIOD, command, lifestudy

ROW = "1,1950-01-01,F,2015-01-01,2015-12-31,death"


def csv(*arguments):
    done = lifestudy(*arguments, "--format", "csv")
    assert done.returncode == 0, done.stderr
    return pl.read_csv(io.StringIO(done.stdout))


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"polars"}),
        (["run", "study.toml", "--direct", "--force"], {"prefect", "pandas.core", "duckdb", "scipy.stats"}),
        (["show", "study.toml", "exposure"], {"pipeline.settings.study", "duckdb", "numpy"}),
        (["versions", "study.toml"], {"pipeline.settings.study", "duckdb", "numpy"}),
        (["query", "study.toml", "FROM exposure"], {"pipeline.settings.study", "polars", "numpy"}),
    ],
)
def test_what_is_not_needed_is_not_imported(study, arguments, unwanted):
    study.run(ROW)
    traced = [sys.executable, "-X", "importtime", "-m", "flows", *arguments]
    done = subprocess.run(traced, capture_output=True, text=True, cwd=study.folder, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not unwanted & imported


def test_the_summary_is_a_result_and_the_rest_is_not(study):
    study.run(ROW, more='[[models]]\nname = "[bold]m"\nlaws = ["exponential"]')
    done = lifestudy("run", study.file, "--direct", "--force")
    for words in ("Rows read         1", "1 studied", "1.0 years", "[bold]m: the best law is exponential", "v0002"):
        assert words in done.stdout
    assert f"Report:  {study.store / 'v0002/report.html'}" in done.stdout
    assert "Warning: Kaplan-Meier" in done.stderr
    assert "Building exposure" in done.stderr
    assert "Warning" not in done.stdout


def test_reading_the_store(study):
    settings = {"header": HEADER + ",band", "study": PERIOD + '\nfactors = ["band"]'}
    study.run(ROW + ",=1+1", **settings)
    study.run(ROW.replace("death", "in_force") + ",\x1b[2J", **settings)
    assert csv("versions", study.file)["version"].to_list() == [1, 2]
    assert csv("show", study.file, "exposure", "--version", 1)["band", "deaths"].rows() == [("=1+1", 1)]
    assert csv("query", study.file, "SELECT sum(deaths) AS d FROM exposure")["d"].item() == 0
    assert "The first 200 of 300 rows" in lifestudy("query", study.file, "FROM range(300)").stdout
    assert ",'=1+1," in lifestudy("show", study.file, "spells", "--version", 1, "--format", "spreadsheet").stdout
    assert "\\x1b[2J" in lifestudy("show", study.file, "spells").stdout


def test_a_mistyped_key_explains_why_no_version_is_found(study):
    study.run(ROW)
    study.file.write_text(study.file.read_text().replace("name =", "nme ="))
    assert "Did you mean 'name'" in lifestudy("show", study.file).stderr


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["run", "absent.toml"], 2, "cannot read the settings"),
        (["run"], 2, "Missing argument"),
        (["run", "study.toml", "--date", "5/1/2020"], 2, "year-month-day"),
        (["show", "study.toml", "exposures"], 2, "Did you mean 'exposure'"),
        (["show", "study.toml", "exposure", "--version", "7"], 2, "has no version 7"),
        (["query", "study.toml", "SELEC"], 2, "The query failed"),
        (["run", "study.toml", "--direct"], 3, "rejects.csv"),
        (["check", "study.toml"], 3, "unknown_sex"),
        (["demo", "."], 2, "is not the demo's"),
        (["simulate", "bootstrap", "study.toml"], 2, "has no model"),
        (["simulate", "extract", "policies.csv"], 2, "Choose another name"),
        (["simulate", "extract", "new.csv", "--law", "perks", "--parameter", "Age=0.1"], 2, "needs exactly"),
    ],
)
def test_a_mistake_gives_its_status_with_no_traceback_and_no_version(study, arguments, status, words):
    study.run(ROW)
    study.write("policies.csv", f"{HEADER}\n{ROW.replace('F', '?')}\n")
    done = lifestudy(*arguments, cwd=study.folder)
    assert (done.returncode, done.stdout) == (status, "")
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    left = {"v0001", "rejects.csv"}
    assert {path.name for path in study.store.iterdir() if not path.name.startswith(".kept")} <= left


def test_simulate_then_check_run_and_project(study):
    terms = [word for term in ("Intercept=-3", "sex.M=0.7") for word in ("--parameter", term)]
    assert lifestudy("simulate", "extract", study.folder / "p.csv.gz", "--law", "exponential", *terms).returncode == 0
    study.configure(
        f'[study]\n{PERIOD}\n[[extracts]]\npath = "p.csv.gz"\n[[models]]\nname = "m"\nlaws = ["exponential"]'
    )
    assert "rejected 0" in lifestudy("check", study.file).stdout
    assert not list(study.store.iterdir())
    assert lifestudy("run", study.file, "--direct").returncode == 0
    assert csv("show", study.file, "model_parameters")["estimate"].to_list() == pytest.approx([-3, 0.7], abs=0.1)
    valued = [
        csv("simulate", kind, study.file, "--interest", 0.03, "--simulations", 20)
        for kind in ("run-off", "misestimation")
    ]
    assert valued[0]["best_estimate"][0] == pytest.approx(valued[1]["best_estimate"][0], rel=1e-4)
    assert csv("simulate", "bootstrap", study.file, "--simulations", 20)["best_estimate"][0] == pytest.approx(1)


def test_fit_rates_from_a_file(study):
    path = study.write("rates.csv", "A title\nYear;x;Deaths;Years\n2019;60;2;99,5\n2019;61;3;100,5\n2020;60;9;1\n")
    columns = ["--age", "x", "--deaths", "deaths", "--exposure", "years"]
    rates = csv("fit-rates", path, *columns, "--where", "Year=2019", "--law", "exponential", "--show", "rates")
    assert rates["qx"].to_list() == pytest.approx([0.02469009] * 2)


def test_a_run_that_cannot_print_its_summary_has_still_succeeded(study):
    study.run(ROW)
    with subprocess.Popen(command("run", study.file, "--direct", "--force"), stdout=subprocess.PIPE) as run:
        run.stdout.close()
    assert run.returncode == 0
    assert (study.store / "v0002").is_dir()


def test_the_summary_says_that_the_settings_select_a_law_only_if_they_do():
    figures = {"status": "converged", "parameters": 2, "gain_over_gompertz": 0.0, "chi_square": 1.0}
    fits = pl.DataFrame({"law": ["beard", "gompertz"], "selected": [False, True], "aic": [10.0, 12.0], **figures})
    assert next(model_lines("m", fits, is_named=True)).endswith(
        "m: the settings select gompertz; the best law is beard"
    )
    assert next(model_lines("m", fits, is_named=False)).endswith("m: the best law is gompertz")
