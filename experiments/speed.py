"""Every speed figure of docs/benchmarks.md, measured side by side on all cores.

    python experiments/speed.py --peers-python PYTHON_WITH_THE_PEERS [--plot] [SECTION ...]

JAX code runs on JAX's default device, so the same command measures a GPU. It needs gcc.
"""

import argparse
import os
import sys

import jax
import speed_native
import speed_peers
from common import machine

SECTIONS = {
    "native": speed_native.native,
    "peers": speed_peers.peers,
    "single": speed_peers.single,
    "algorithms": speed_native.algorithms,
    "default": speed_native.default,
    "watching": speed_native.watching,
    "fits": speed_native.small_fits,
    "scaling": speed_peers.scaling,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--peers-python", default=sys.executable, help="see requirements-peers.txt")
    parser.add_argument("--plot", action="store_true")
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
