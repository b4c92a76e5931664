"""How much of this machine the process may use."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import jax

# Two launches share a device, and half of it is left for XLA's own use and for other processes.
_SHARE_OF_A_LAUNCH = 0.25
_ASSUMED_MEMORY = 2**32

# A CPU wants small launches. Given more than 0, it stands in for an accelerator in benchmarks.
LAUNCH_MEMORY_ON_A_CPU = 0


def usable_cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """The cores this process may use, within its affinity mask and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = map(int, quota_file.read_text().split())
    except (OSError, ValueError):
        return cores or 1
    return min(cores or 1, math.ceil(quota / period))


def launch_memory(device: Any) -> int:
    """The bytes that one launch may take on an accelerator; 0 on a CPU."""
    if device.platform == "cpu":
        return LAUNCH_MEMORY_ON_A_CPU
    limit = (device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_MEMORY
    return int(_SHARE_OF_A_LAUNCH * limit)


def share_device_memory() -> None:
    """Have JAX take a GPU's memory as it needs it, unless the user has said otherwise.

    By default its first use takes three quarters, so that a second process cannot start. After
    that first use this does nothing.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def current_device() -> Any:
    """Where this thread computes."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else _first_device(chosen)


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(None, platform)[0]


def host_device() -> Any:
    """The CPU, or None if JAX was told not to use it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
