"""How many points a batch has, where the algorithm is free to choose."""

import math

_ROUNDS_PER_DIMENSION = 20  # that a width chosen for the machine leaves at least


class ChosenWidth(int):
    """A width that was chosen for the machine, and gives way to that of a checkpoint."""


def natural_width(dim: int) -> int:
    """The batch that wastes few evaluations, and still keeps a CPU's vector units busy."""
    return min(4 * round(1.5 + 1.1 * dim**0.5), 64)


def width_for_machine(dim: int, budget: int | None, parallel: int) -> ChosenWidth:
    narrowest = math.ceil(natural_width(dim) / parallel) * parallel  # no worker is left idle
    affordable = (10_000 * dim if budget is None else budget) // (_ROUNDS_PER_DIMENSION * dim)
    # In powers of two, so that few budgets need a program of their own.
    affordable = max(natural_width(dim), 2 ** round(math.log2(max(affordable, 1))))
    return ChosenWidth(narrowest if parallel <= affordable else affordable)
