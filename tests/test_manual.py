import re
import shlex
import shutil
import sqlite3
from contextlib import closing
from importlib import metadata
from textwrap import dedent

import polars as pl
import pytest

from flows.steps import run_study
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book
from pipeline.simulation.claims import simulate_loss_run
from pipeline.store.versions import open_version
from tests.support.reference_pages import PAGES
from tests.support.studies import REPOSITORY, lifestudy

EXAMPLES = sorted(path.name for path in (REPOSITORY / "config").glob("*.toml"))
HISTORIES = ("pension_scheme.toml", "us_insurer.toml")


@pytest.mark.parametrize("name", PAGES)
def test_generated_pages_are_current(name):
    assert (REPOSITORY / "docs" / name).read_text(encoding="utf-8") == PAGES[name](), "run `make docs`"


def run_example(name, folder):
    """Run an example without rejects. One whose comments simulate a folder of files gets them by that command."""
    made = shutil.ignore_patterns("results", *(name.removesuffix(".toml") for name in HISTORIES))
    shutil.copytree(REPOSITORY / "config", folder / "config", ignore=made)
    if name in HISTORIES:
        run_line(re.search(r"lifestudy simulate .*", (folder / "config" / name).read_text())[0], folder)
    else:
        simulate_book(Book()).write_csv(folder / "config/annuitants.csv")
        simulate_loss_run(20_000, seed=1).write_csv(folder / "config/loss_run.csv")
    configuration = load_configuration(folder / "config" / name)
    version = open_version(configuration.study_folder, run_study(configuration))
    assert version.table("rejects").is_empty()
    assert version.table("exposure" if configuration.settings.has_experience else "gauntlet").height > 1
    return version


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in HISTORIES])
def test_each_example_runs(name, tmp_path):
    run_example(name, tmp_path)


def test_the_pension_example_finds_the_simulated_law(tmp_path):
    terms = run_example("pension_scheme.toml", tmp_path).table("model_parameters")
    truth = {"Intercept": -13.7851, "Age": 0.1320, "sex.M": 1.8162, "sex.M:Age": -0.01736}
    truth |= {"marital.widowed": 0, "size.small": 0}
    assert set(terms["term"]) == set(truth)
    for term, estimate, error in terms["term", "estimate", "std_error"].rows():
        assert abs(estimate - truth[term]) < 3 * error, term


def test_the_insurer_example_finds_the_simulated_table(tmp_path):
    version = run_example("us_insurer.toml", tmp_path)
    assert version.table("outside_table").is_empty()
    cells = version.table("actual_expected")
    for group in (cells, *cells.partition_by("smoker"), cells.filter(pl.col("duration") <= 5)):
        expected = group["expected_deaths"].sum()
        # With 15% of lives counted twice, the variance is (0.85 + 0.15 x 4) / 1.15 times the mean.
        assert abs(group["deaths"].sum() - expected) < 3 * (1.26 * expected) ** 0.5
        assert expected > 200


def test_the_python_page_runs():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (REPOSITORY / "docs/python.md").read_text(encoding="utf-8"), re.S):
        exec(block, names)
    assert names["fitted"].lifetime("gompertz", {"sex": "M"}).mean(65) == pytest.approx(names["men"].mean(65), rel=0.03)


def test_the_settings_shown_on_the_results_pages_run_together(study):
    pages = (
        (REPOSITORY / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("expected", "rates", "life_tables")
    )
    sections = [block for page in pages for block in re.findall(r"```toml\n(.*?)```", page, re.S)]
    version = study.run(
        simulate_book(Book(lives=3000)).write_csv().encode(),
        extract='statuses = { lapse = ["lapse"] }',
        more='[[models]]\nname = "basic"\nlaws = ["perks"]\nformula = "Age + sex"\n' + "".join(sections),
    )
    for name in ("actual_expected_summary", "incidence", "graduated_rates", "life_values"):
        assert version.table(name).height


def follow(page, folder):
    """Do as a page says, and return each command's output and each query's rows.

    The first block of settings is the whole file, and later ones are added to it.
    """
    settings, outputs, is_drafted = folder / "study.toml", [], True
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (REPOSITORY / page).read_text(encoding="utf-8"), re.S):
        if kind == "toml":
            settings.write_text(block if is_drafted else f"{settings.read_text()}\n{block}")
            is_drafted = False
        elif kind == "diff":
            settings.write_text(settings.read_text().replace(*(line[1:] for line in block.splitlines())))
        elif kind == "sql":
            with closing(sqlite3.connect(folder / "pricing.db")) as database:
                outputs.append(database.execute(block).fetchall())
        else:
            outputs += [run_line(line, folder) for line in block.splitlines()]
    return outputs


def run_line(line, folder):
    program, *words = shlex.split(line, comments=True)
    if program == "lifestudy":
        done = lifestudy(*words, cwd=folder)
        assert done.returncode == (4 if "exit status 4" in line else 0), done.stderr
        return done.stdout
    if program == "make":
        # test_prefect.py runs the one, and the other is running this.
        assert words in (["demo"], ["test"])
    else:
        # The Makefile has made this installation in the same way, with every extra.
        *options, target = words
        assert [program, *options] == ["pip", "install", "-c", "constraints.txt"]
        assert set(re.findall(r"\w+", target)) <= set(metadata.metadata("lifestudy").get_all("Provides-Extra"))


def test_the_commands_in_the_readme(tmp_path):
    simulate_book(Book(lives=3000)).write_csv(tmp_path / "policies.csv")
    *_, rates, published = follow("README.md", tmp_path)
    assert [line.split()[0] for line in sorted(rates.splitlines()[1:])] == ["F", "M"]
    assert "pricing.db" in published


def test_the_walk_through(tmp_path):
    outputs = follow("docs/walkthrough.md", tmp_path)
    (rates,) = (output for output in outputs if isinstance(output, list))
    first = open_version(tmp_path / "results/annuitants", 1).table("fitted_rates").filter("selected")
    assert sorted(rates) == sorted(first["sex", "age", "qx"].rows())
    assert "dropped_period" in outputs[-4]
    assert "as the committee agreed" in outputs[-2]


def test_links_between_pages_lead_somewhere():
    for page in (REPOSITORY / "README.md", *(REPOSITORY / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings], page.name


def test_the_walk_from_a_loss_run_to_a_hazard_table(tmp_path):
    page = (REPOSITORY / "docs/reserves.md").read_text(encoding="utf-8")
    (tmp_path / "refresh.toml").write_text(dedent(re.findall(r"```toml\n(.*?) *```", page, re.S)[0]))
    for line in re.findall(r"^ +lifestudy (.*)", page, re.M):
        done = lifestudy(*line.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert done.stdout.split()[:5] == ["line", "start", "end", "survival", "qx"]


def test_the_policy_that_the_architecture_follows(study):
    page = (REPOSITORY / "docs/architecture.md").read_text(encoding="utf-8")
    route = re.findall(r"^\| `(\w+)` \| `([\w/]+\.py)` \|", page, re.MULTILINE)
    assert len(route) > 10
    for function, file in route:
        assert f"\ndef {function}(" in (REPOSITORY / "pipeline" / file).read_text(encoding="utf-8"), function
    version = study.run(re.search(r"the row `(.+?)`", page)[1])
    assert (
        "from age {:.3f} to a death at {:.3f}".format(*version.table("spells")["entry_age", "exit_age"].row(0)) in page
    )
    cells = version.table("exposure").sort("year", "age")
    assert cells["year", "age", "deaths"].rows() == [(2015, 64, 0), (2015, 65, 0), (2016, 65, 1)]
    assert cells["central_exposure"].to_list() == pytest.approx([181 / 365, 184 / 366, 41 / 366])
