"""Runs the examples of some pages, to renew their printed output and their pictures.

    python docs/run_examples.py docs/guide/fitting.md

What a `python` block prints goes into the `text` block that follows it at once. The pictures that
it saves go into docs/images.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

IMAGES = Path(__file__).resolve().parent / "images"
EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.M | re.S)


def renew(page):
    names = {"__name__": "example"}

    def run(example):
        block, code, old_output = example.groups()
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page.name, "exec"), names)
        return block + (f"\n```text\n{output.getvalue().rstrip()}\n```\n" if old_output else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(run, page.read_text())
        for picture in Path().glob("*.png"):
            if f"images/{picture.name}" in text:
                shutil.copy(picture, IMAGES)
    plt.close("all")
    page.write_text(text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        renew(Path(name).resolve())
