"""A real Dask cluster on 127.0.0.1."""

import contextlib
import subprocess
import sys

import psutil
from distributed import Client
from support import wait_until


class Cluster:
    """A scheduler and workers, each a process of its own, in a folder that has nothing of the study's."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self._start("dask_scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0")
        wait_until((folder / "scheduler.json").exists)
        self.client = Client(scheduler_file=folder / "scheduler.json", set_as_default=False)

    def add_worker(self, *options):
        count = len(self.client.nthreads())
        self._start(
            "dask_worker", "--nthreads", "1", "--local-directory", ".", "--dashboard-address", "127.0.0.1:0", *options
        )
        self.client.wait_for_workers(count + 1, timeout=120)

    def close(self):
        self.client.close()
        for process in self.processes:
            for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()

    def _start(self, module, *options):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.{module}",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--scheduler-file",
            "scheduler.json",
        ]
        with (self.folder / "log").open("a") as log:
            self.processes.append(subprocess.Popen([*command, *options], cwd=self.folder, stdout=log, stderr=log))
