"""What the experiment scripts share: the machine's description, options and output."""

import argparse
import importlib.metadata
import itertools
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

os.environ.setdefault("HDE_JAX_CACHE_DIR", "off")  # or a second run would not time compiling

ROOT = Path(__file__).resolve().parent.parent
OUT = ROOT / "out"
IMAGES = ROOT / "docs" / "images"


def machine(*packages: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    processor = names[0] if names else platform.processor()
    return ", ".join(
        [processor, f"{os.cpu_count()} cores", f"Python {platform.python_version()}", *versions]
    )


def study_parser(description: str, solvers: Iterable[str]) -> argparse.ArgumentParser:
    """The options that every script built on `compare` has."""
    names = list(solvers)
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--solvers",
        nargs="+",
        choices=names,
        default=names,
        metavar="NAME",
        help=f"some of {names}",
    )
    parser.add_argument("--out", type=Path, default=OUT, help="where finished cells are kept")
    return parser


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
