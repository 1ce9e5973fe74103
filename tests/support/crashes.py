"""Killing the command, or filling its disk, at seeded moments, and checking what is left."""

import errno
import random
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass

from flows.steps import run_or_reuse
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book, standard_table
from pipeline.store.verification import verify_versions
from pipeline.store.versions import open_version
from tests.support.studies import PERIOD, Study, command, environment

SETTINGS = f"""
[study]
{PERIOD}
[[extracts]]
path = "policies.csv"
[[models]]
name = "basic"
laws = ["gompertz"]
[[expected]]
name = "standard"
tables = {{ path = "standard.csv", where = {{ sex = "F" }} }}
"""


class CannotMountError(Exception):
    """Mounting needs Linux and root."""


@contextmanager
def small_disk(folder):
    """A file system of 48 MB, in memory."""
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        raise CannotMountError("needs the right to mount a tmpfs")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk):
    """Take every free byte, and return the file that holds them."""
    assert disk.is_mount()
    ballast = disk / "ballast"
    with ballast.open("ab", buffering=0) as file:
        try:
            while True:
                file.write(bytes(1 << 20))
        except OSError as error:
            assert error.errno == errno.ENOSPC
    return ballast


@dataclass(frozen=True)
class Moment:
    """A delay after the start of a step."""

    place: int
    step: str
    seconds: float


class Trials:
    """A study with one version, whose extract has since grown, and what an undisturbed run then gives.

    With one partition the run holds its frames in memory, and writes in the background.
    """

    def __init__(self, folder, lives, partitions=1):
        self.template = Study(folder / "template")
        self.template.folder.mkdir()
        book = simulate_book(Book(lives=lives, bad_rows=4))
        self.template.write("standard.csv", standard_table(loading=1.1).write_csv())
        self.template.write("policies.csv", book.tail(lives).write_csv())
        self.first = self.template.run_settings(f"partitions = {partitions}\n{SETTINGS}").manifest
        self.template.write("policies.csv", book.write_csv())
        self.seconds = {}

        def timed(step, work):
            started = time.monotonic()
            step.run(work)
            self.seconds[step.name] = time.monotonic() - started

        undisturbed = self.copy(folder / "undisturbed")
        run_or_reuse(load_configuration(undisturbed.file), timed)
        self.second = open_version(undisturbed.store, 2).manifest

    def copy(self, folder):
        shutil.rmtree(folder, ignore_errors=True)
        return Study(shutil.copytree(self.template.folder, folder))

    def moments(self, count, seed):
        """Every third falls in the final write, and the rest in any other step after the imports and hashing."""
        chance, steps = random.Random(seed), list(self.seconds)
        for number in range(count):
            place = chance.randrange(1, len(steps) - 1) if number % 3 else len(steps) - 1
            yield Moment(place, steps[place], chance.random() * self.seconds[steps[place]])

    def kill(self, folder, moment):
        """SIGKILL a run, and check its store and the next run."""
        study, _ = self._disturb(folder, moment, subprocess.Popen.kill, lambda status: status == -signal.SIGKILL)
        return self.check_recovery(study)

    def fill_disk(self, disk, moment):
        """Fill the disk under a run, and check its message, its store and the next run once there is space."""

        def fill_meanwhile(run):
            run.send_signal(signal.SIGSTOP)
            try:
                fill(disk)
            finally:
                run.send_signal(signal.SIGCONT)

        def has_failed(status):
            (disk / "ballast").unlink()
            return status != 0

        study, done = self._disturb(disk / "study", moment, fill_meanwhile, has_failed)
        assert done.returncode == 1, done.stderr
        assert "the disk is full" in done.stderr, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        assert verify_versions(study.store) == {"v0001": []}
        return self.check_recovery(study)

    def _disturb(self, folder, moment, disturb, was_in_time):
        """A run that finishes first is no trial, so it is tried again sooner."""
        for share in (1, 0.5, 0.25, 0):
            study = self.copy(folder)
            pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
            with subprocess.Popen(command("run", study.file, "--direct"), env=environment(), **pipes) as run:
                for _ in range(moment.place):
                    assert run.stderr.readline().endswith(" s)\n"), "each step ends with a line of progress"
                time.sleep(share * moment.seconds)
                disturb(run)
                errors = run.stderr.read()
            if was_in_time(run.returncode):
                return study, subprocess.CompletedProcess(run.args, run.returncode, stderr=errors)
        raise AssertionError(f"Every run finished before {moment}")

    def check_recovery(self, study):
        """Returns the steps that the next run had to do."""
        assert verify_versions(study.store) in ({"v0001": []}, {"v0001": [], "v0002": []})
        assert open_version(study.store, 1).manifest == self.first
        manifest = study.run_again().manifest
        assert verify_versions(study.store) == {"v0001": [], "v0002": []}
        for key in ("tables", "life_ids", "warnings", "inputs"):
            assert getattr(manifest, key) == getattr(self.second, key), key
        left = [path.name for path in study.store.iterdir() if not path.name.startswith((".kept-", "v000"))]
        assert left == []
        return study.ran[1:]
