"""A whole study and its stages beside the peers, on one book. The argument is the peers' Python.

It fails if an answer differs from a peer's, and marks each target as met or missed.
"""

import os
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from polars import col

from flows.steps import EXPOSURE, LIVES, POLICY_CHECKS
from pipeline.estimates.kaplan_meier import RiskSet, kaplan_meier
from pipeline.exposure.cube import build_cube
from pipeline.exposure.schemas import SPELLS
from pipeline.exposure.stage import with_factors
from pipeline.partitions.partition import partitions_of
from pipeline.settings.loading import load_configuration
from pipeline.store.versions import open_version
from pipeline.store.work import work_folder
from tests.benchmarks.books import END, POLICIES, START, write_book, write_settings
from tests.benchmarks.measuring import print_stages, run_lifestudy, run_peer
from tests.support.linkage import score
from tests.support.plain_laws import log_likelihood

ROUNDS = 3
AGES = (70, 80, 90, 100)
CELL = ["age", "year", "sex", "region"]


def middle(measures, key=lambda found: found.seconds):
    return sorted(measures, key=key)[len(measures) // 2]


def seconds_of(work):
    def once():
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(ROUNDS))


def time_commands(folder, book):
    """Each round has a new study, so that nothing is reused unless it is meant to be."""
    first, again, orchestrated = [], [], []
    for number in range(ROUNDS):
        first.append(run_lifestudy("run", write_settings(folder, f"direct{number}", book), "--direct"))
        again.append(run_lifestudy("run", write_settings(folder, f"direct{number}", book, "Age * sex"), "--direct"))
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    os.environ.pop("PREFECT_API_URL", None)
    from flows.prefect.server import prefect_server

    with prefect_server() as url:
        variables = {"PREFECT_API_URL": url, "PREFECT_HOME": folder / "prefect"}
        for number in range(ROUNDS):
            orchestrated.append(run_lifestudy("run", write_settings(folder, f"prefect{number}", book), **variables))
    return map(middle, (first, again, orchestrated, [run_lifestudy("--help") for _ in range(ROUNDS)]))


def time_stages(folder, book):
    """The work that the peers do: from lives in memory to a cube of counts, and to curves."""
    with work_folder(load_configuration(write_settings(folder, "stages", book))) as work:
        for step in (*POLICY_CHECKS, *EXPOSURE):
            step.run(work)
        spells, study = partitions_of(work, "lives")[0].read(SPELLS), work.settings.study
        assert len(partitions_of(work, "lives")) == 1

        def cube():
            return build_cube(spells, study, has_amounts=False, by_policy_year=False)

        named = with_factors(spells, work).select("sex", "entry_age", "exit_age", "died")
        groups = [[column.to_numpy() for column in named.filter(sex=sex).drop("sex")] for sex in "FM"]
        return seconds_of(cube), seconds_of(lambda: [kaplan_meier(RiskSet.of(*group)) for group in groups])


def run_peers(python, folder, book, version):
    """After Splink, each peer is given one row for each of our lives, so that answers can be compared."""
    policies = pl.read_csv(book, try_parse_dates=True).join(version.table("policy_lives"), on="policy_id")
    lives = policies.group_by("life_id").agg(
        col("sex", "region").sort_by("entry_date").first(),
        birth=col("birth_date").first(),
        entry=col("entry_date").min(),
        death=col("exit_date").min(),
    )
    lives.write_csv(folder / "lives.csv")
    spells = version.table("spells").group_by("life_id", "sex")
    spells = spells.agg(col("entry_age").min(), col("exit_age").max(), col("died").any()).drop("life_id")
    spells.write_parquet(folder / "spells.parquet")
    spells.write_csv(folder / "spells.csv")
    calls = {
        "Polars": (python, "polars_read.py", book),
        "Splink": (python, "stock_splink.py", book, folder / "clusters.parquet"),
        "pyears": ("Rscript", "survival.R", "pyears", folder / "lives.csv", START, END, folder / "pyears.csv"),
        "actxps": (python, "actxps_exposure.py", folder / "lives.csv", START, END),
        "lifelines": (python, "kaplan_meier.py", "lifelines", folder / "spells.parquet", *AGES),
        "surpyval curves": (python, "kaplan_meier.py", "surpyval", folder / "spells.parquet", *AGES),
        "survfit": ("Rscript", "survival.R", "survfit", folder / "spells.csv", *AGES),
        "surpyval": (python, "surpyval_weibull.py", folder / "spells.parquet"),
    }
    return {
        name: middle([run_peer(*call) for _ in range(ROUNDS)], lambda found: found.work_seconds)
        for name, call in calls.items()
        if shutil.which(call[0])
    }


def gaps(peers, folder, book, version, truth):
    """For each peer: what is compared, how far apart the answers are, and how far they may be."""
    exposure, curves = version.table("exposure"), version.table("kaplan_meier")
    yield "Polars: rows", abs(peers["Polars"].answer - version.manifest.inputs[0].rows), 0
    ours = pl.read_csv(book, columns="policy_id").join(
        version.table("policy_lives"), "policy_id", maintain_order="left"
    )
    theirs = pl.read_parquet(folder / "clusters.parquet").to_series()
    # Splink joins some strangers and misses some pairs, so the simulation's own lives judge between us.
    ours, theirs = (score(lives, truth).f1 for lives in (ours["life_id"], theirs))
    yield f"Splink: its F1 of {theirs:.4f} less our {ours:.4f}", theirs - ours, 0
    # actxps counts calendar years, and we count years of age.
    yield "actxps: total exposure", abs(peers["actxps"].answer / exposure["central_exposure"].sum() - 1), 1e-3
    survival = [curves.filter(col("age") <= age, sex=sex)["survival"][-1] for sex in "FM" for age in AGES]
    for name in peers.keys() & {"lifelines", "surpyval curves", "survfit"}:
        yield f"{name}: survival", np.abs(np.array(peers[name].answer) / survival - 1).max(), 1e-3
    if "pyears" in peers:
        cells = exposure.join(pl.read_csv(folder / "pyears.csv"), on=CELL, how="full", coalesce=True).fill_null(0)
        totals = cells.group_by(CELL[1:]).sum()
        yield "pyears: deaths by year, sex and region", (totals["event"] - totals["deaths"]).abs().max(), 0
        # A year of age is 365.25 days there, so birthdays move by up to a day.
        moved = (cells["pyears"] - cells["central_exposure"]).abs().sum() / cells["central_exposure"].sum()
        yield "pyears: exposure by cell", moved, 1 / 365
    scale, shape, male = peers["surpyval"].answer
    fit = {"Intercept": np.log(shape) - shape * np.log(scale), "Scale": shape, "sex.M": male}
    value = version.table("model_fits").filter(law="weibull")["log_likelihood"].item()
    yield "surpyval: log-likelihood", abs(value - log_likelihood("weibull", fit, version.table("spells"))), 0.01


def main(python):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = write_book(book := folder / "book.csv", POLICIES)
        first, again, orchestrated, helped = time_commands(folder, book)
        version = open_version(folder / "results/direct0", 1)
        cube, curves = time_stages(folder, book)
        peers = run_peers(python, folder, book, version)
        found = list(gaps(peers, folder, book, version, truth))

    print(f"Lifestudy on {version.manifest.inputs[0].rows:,} policies; each figure is the median of {ROUNDS} runs")
    print_stages(first)
    print("With only the model changed")
    print_stages(again)
    print(f"{'Peers':<42}{'work':>9}{'process':>10}")
    for name, peer in peers.items():
        print(f"  {name:<40}{peer.work_seconds:7.2f} s{peer.seconds:8.2f} s {peer.peak:6.2f} GB")
    print("Gaps between the answers")
    for words, gap, allowed in found:
        print(f"  {words:<44}{gap:9.1e}  {'agrees' if gap <= allowed else 'DIFFERS'}")

    chain = [peers[name] for name in ("Splink", "pyears", "lifelines", "surpyval") if name in peers]
    targets = [
        ("Whole run / the chain's work", first.seconds / sum(peer.work_seconds for peer in chain), 0.25),
        ("Peak memory, GB", first.peak, 1),
        ("The lives step / Splink", first.stages[LIVES.label][0] / peers["Splink"].work_seconds, 0.07),
        *([("Exposure cube / pyears", cube / peers["pyears"].work_seconds, 0.5)] if "pyears" in peers else []),
        ("Kaplan-Meier / lifelines", curves / peers["lifelines"].work_seconds, 0.2),
        ("Rerun / first run", again.seconds / first.seconds, 0.4),
        ("Prefect less --direct, s", orchestrated.seconds - first.seconds, 4),
        ("--help, s", helped.seconds, 0.5),
    ]
    print("Targets" + ("" if "pyears" in peers else " (R is not installed, so the chain lacks pyears)"))
    for words, value, most in targets:
        print(f"  {words:<44}{value:6.2f}  at most {most:<5} {'met' if value <= most else 'MISSED'}")
    print(f"The cube alone took {cube:.2f} s and the curves {curves:.3f} s; their steps also read, check and write")
    return not all(gap <= allowed for _, gap, allowed in found)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
