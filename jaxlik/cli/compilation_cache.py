"""Keeps compiled kernels on disk, so that only a command's first run compiles them."""

import os
import warnings
from pathlib import Path

import jax


def enable_compilation_cache() -> None:
    """Turn on JAX's persistent cache. Without a usable folder, commands compile each time."""
    # Source positions in compiled code serve only profilers, and slow every start.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")
    try:
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or _default_folder())
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlik"
