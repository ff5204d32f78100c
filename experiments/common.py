"""What the experiment scripts share: the machine's description, saved scores and output."""

import importlib.metadata
import json
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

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


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """`compute()`, kept in out/ so that a long experiment can be resumed. Delete it to rerun."""
    path = OUT / f"{name}.json"
    if not path.exists():
        value = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(value))
    return json.loads(path.read_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
