"""Keeps compiled programs between runs of the command. The library never turns this on."""

import os
import tempfile
import warnings
from pathlib import Path

import jax


def enable_compilation_cache() -> None:
    """Use `$XDG_CACHE_HOME/jaxspc`, unless the user has a JAX cache or it cannot be written."""
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxspc"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
