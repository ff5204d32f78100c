"""The `hde-jax` command."""

import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax

from hde_jax import versions
from hde_jax.cli import user_code
from hde_jax.cli.parser import parse


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(sys.argv[1:] if arguments is None else arguments)
    _use_compilation_cache()
    try:
        with versions.enable_x64(True):
            options.command(options)
    except KeyboardInterrupt:
        print("hde-jax: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        frames = user_code.frames_of(error)
        if frames:
            lines = traceback.format_list(frames) + traceback.format_exception_only(error)
            print(
                "hde-jax: your code raised an exception:",
                "".join(lines),
                sep="\n",
                end="",
                file=sys.stderr,
            )
            return 1
        if not isinstance(error, ValueError | TypeError | OSError):
            raise
        print(f"hde-jax: error: {error}", file=sys.stderr)
        return 2
    return 0


def _use_compilation_cache() -> None:
    if jax.config.jax_compilation_cache_dir is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hde-jax")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # the cache only saves time
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
