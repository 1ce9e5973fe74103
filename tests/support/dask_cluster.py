"""A Dask scheduler and two workers, each a process started by Dask's own command, on loopback."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from distributed import Client

from pipeline.partitions.partition import Partition
from tests.support.studies import environment, free_port


@dataclass
class Cluster:
    address: str
    client: Client
    scheduler: subprocess.Popen

    def kill_first_to_write(self, name, marker):
        """The first worker about to write a part's frame of this name gets SIGKILL, and leaves the marker file."""

        def arm():
            write = Partition.write

            def write_or_die(partition, schema, frame):
                if schema.name == name:
                    with suppress(FileExistsError):
                        marker.touch(exist_ok=False)
                        os.kill(os.getpid(), signal.SIGKILL)
                write(partition, schema, frame)

            Partition.write = write_or_die

        self.client.run(arm)


@contextmanager
def running_cluster(folder, **variables):
    address = f"tcp://127.0.0.1:{free_port()}"
    quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    worker = ("worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--local-directory", folder)
    with ExitStack() as stack:
        log = stack.enter_context((folder / "dask.log").open("w"))
        processes = []
        for arguments in (("scheduler", "--host", address), worker, worker):
            command = [sys.executable, "-m", "dask", *map(str, arguments), *quiet]
            process = subprocess.Popen(command, stdout=log, stderr=log, env=environment(**variables))
            stack.enter_context(process)
            stack.callback(process.kill)
            processes.append(process)
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield Cluster(address, client, processes[0])
