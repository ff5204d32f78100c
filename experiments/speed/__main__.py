"""Every speed figure of docs/benchmarks.md, measured side by side on all cores.

    python -m experiments.speed --peers-python PYTHON_WITH_THE_PEERS [--plot] [SECTION ...]

JAX code runs on JAX's default device, so the same command measures a GPU. It needs gcc.
"""

import argparse
import os
import sys

import jax

from experiments.common import machine
from experiments.speed import native, peers

SECTIONS = {
    "native": native.native,
    "peers": peers.peers,
    "large-peers": peers.large_peers,
    "stacks": peers.stacks,
    "single": peers.single,
    "algorithms": native.algorithms,
    "default": peers.default,
    "watching": native.watching,
    "fits": native.small_fits,
    "scaling": peers.scaling,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--peers-python", default=sys.executable, help="see requirements-peers.txt")
    parser.add_argument("--pythons", nargs="+", help="interpreters for the section stacks")
    parser.add_argument("--rounds", type=int, default=5, help="of the sections native, algorithms")
    parser.add_argument("--plot", action="store_true", help="redraw docs/images/speed.png")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    # Or this process would take most of a GPU's memory from the ones it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    print(machine("jax"), "on", jax.devices()[0].device_kind)
    for name in options.sections or SECTIONS:
        print(f"\n## {name}: {SECTIONS[name].__doc__}")
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
