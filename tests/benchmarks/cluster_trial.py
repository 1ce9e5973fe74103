"""The benchmark's study on one machine, and through Prefect on two Dask workers of which one is killed."""

import tempfile
from pathlib import Path

from pipeline.store.versions import open_version
from tests.benchmarks.books import POLICIES, write_book, write_settings
from tests.support.dask_cluster import running_cluster
from tests.support.sameness import assert_same_results
from tests.support.studies import lifestudy


def main(folder):
    home = {"PREFECT_HOME": folder / "prefect"}
    write_book(book := folder / "book.csv", POLICIES)
    formula = "Age + sex + amount_band"

    def run(name, top, *options):
        settings = write_settings(folder, name, book, formula, top)
        settings.write_text(settings.read_text() + "amount_bands = 4\n")
        done = lifestudy("run", settings, *options, **home)
        assert done.returncode == 0, done.stderr
        return open_version(folder / "results" / name)

    alone = run("alone", "", "--direct")
    with running_cluster(folder, **home) as cluster:
        top = f'dask_scheduler = "{cluster.address}"'
        assert_same_results(alone, run("together", top))
        cluster.kill_first_to_write("cube", folder / "killed")
        assert_same_results(alone, run("bereaved", top))
        assert len(cluster.client.nthreads()) == 1
    print(f"All {len(alone.manifest.tables)} tables agree, with both workers and with one killed")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
