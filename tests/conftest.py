import gc
import os
import signal
from pathlib import Path

# The suite runs on several processes at once, and more threads would only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.update(DVC_NO_ANALYTICS="1", HF_HUB_DISABLE_TELEMETRY="1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import Project

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and the processes that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    starts = tuple(f"tests/{line}" for line in Path(__file__).with_name("long.txt").read_text().splitlines() if line)
    for item in items:
        if item.nodeid.startswith(starts):
            item.add_marker("long")


def pytest_collection_finish():
    """The libraries that the tests import would otherwise be searched for garbage again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    """A search with no `random_state` draws its seed from NumPy's global generator."""
    np.random.seed(0)


@pytest.fixture(autouse=True)
def short_waits(request, monkeypatch):
    """Hundreds of tests have runs that are tried again. Those that are about the waits get the real ones."""
    if "real_waits" not in request.keywords:
        monkeypatch.setattr("flowbo.tuning.retries._FIRST_SECONDS", 0.0)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "project")
