"""Where the commands keep their compiled kernels."""

import os
import warnings

import jax


def enable_compilation_cache() -> None:
    """A folder that the user chose for JAX's own cache holds the commands' kernels too."""
    # Source positions in compiled code serve only profilers, and slow every compilation.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if folder := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        os.environ.setdefault("JAXLIK_CACHE", os.path.join(folder, "jaxlik"))
        warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")
