"""Signs that a run's result may depend on chance. They only decide whether it is worth running a setting twice."""

from __future__ import annotations

import os
import pickle
import sys
from typing import Any

import xxhash

from flowbo.hashing.generators import global_generators, loaded

ENTROPY, GPU, CONNECTION, PROGRAM = "fresh entropy", "a GPU", "a connection", "another program"
OWN_GENERATOR = "a generator of its own"
# By the name of an event, the sign that it is.
SIGNS = {
    "flowbo.entropy": ENTROPY,
    "flowbo.seed": ENTROPY,
    "socket.connect": CONNECTION,
    "socket.sendto": CONNECTION,
    "flowbo.send": CONNECTION,
    "subprocess.Popen": PROGRAM,
    "os.system": PROGRAM,
    "os.posix_spawn": PROGRAM,
    "os.fork": PROGRAM,
    "flowbo.receive": PROGRAM,
}
# The functions that raise no event of their own, as a module, a class or "", a name and an event. A connection or a
# pool of processes may be older than the run. Seeding is not among them, since Numba cannot compile a wrapper.
SILENT = (
    ("os", "", "urandom", "flowbo.entropy"),
    ("random", "", "_urandom", "flowbo.entropy"),
    ("random", "Random", "seed", "flowbo.seed"),
    ("socket", "socket", "send", "flowbo.send"),
    ("socket", "socket", "sendall", "flowbo.send"),
    ("ssl", "SSLSocket", "send", "flowbo.send"),
    ("multiprocessing.connection", "Connection", "_recv_bytes", "flowbo.receive"),
)
# Entropy that only names a file or is overwritten at once, and the chatter of a Dask worker or a notebook.
HARMLESS_MODULES = ("tempfile", "numpy.random._pickle", "distributed", "tornado", "ipykernel")
# NumPy takes entropy even for a `RandomState` that has a seed. In scikit-learn and SciPy the first function makes
# those. With the second, an event loop wakes itself.
HARMLESS_FUNCTIONS = ("check_random_state", "_write_to_self")
_GPU_LIBRARIES = ("jax", "cupy", "tensorflow")


class Dice:
    """The state of the global generators and of the GPU when a run began."""

    def __init__(self) -> None:
        self._states, self._allocations = _generator_states(), _gpu_allocations()

    def signs(self) -> dict[str, str]:
        """What has been used since. A generator comes with a digest of its state, and any other sign with "".

        A stage that seeds a generator and draws equally often leaves the same state every time.
        """
        states = _generator_states()
        signs = {name: states[name] for name, state in self._states.items() if states.get(name, state) != state}
        # Only torch counts its use of a GPU.
        has_other = any(name in sys.modules for name in _GPU_LIBRARIES) and os.path.exists("/dev/nvidiactl")
        if has_other or _gpu_allocations() != self._allocations:
            signs[GPU] = ""
        return signs


def used_cuda() -> Any:
    """`torch.cuda` if this process has used it, and otherwise None."""
    torch = loaded("torch")
    return torch.cuda if torch is not None and torch.cuda.is_initialized() else None


def _gpu_allocations() -> int:
    cuda = used_cuda()
    devices = range(cuda.device_count() if cuda else 0)
    return sum(cuda.memory_stats(device).get("allocation.all.allocated", 0) for device in devices)


def _generator_states() -> dict[str, str]:
    generators: dict[str, Any] = global_generators()
    states = {
        "random": lambda generator: pickle.dumps(generator.getstate()),
        "numpy.random": lambda generator: pickle.dumps(generator.get_state(legacy=False)),
        "torch": lambda generator: generator.get_state().numpy().tobytes(),
    }
    return {name: xxhash.xxh32_hexdigest(states[name](generator)) for name, generator in generators.items()}
