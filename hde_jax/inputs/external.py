"""Marking a function as one that runs in Python."""

import dataclasses
from collections.abc import Callable
from typing import Any

from hde_jax import checks
from hde_jax.inputs.functions import Noisy


@dataclasses.dataclass(frozen=True)
class External:
    """Marks an objective or constraint that JAX cannot trace. It runs in Python, on NumPy input.

    Args:
        fn: Any callable `fn(x, *args)`. Its exceptions come out unchanged.
        batched: Whether `fn` takes points of shape (n, D) and returns n values.
        workers: A number of processes (-1 for one per core), a function like `map`, or an
            executor or pool, such as Dask's `client.get_executor()` or Ray's `Pool`.
    """

    fn: Callable[..., Any]
    _: dataclasses.KW_ONLY
    batched: bool = False
    workers: Any = 1

    def __post_init__(self) -> None:
        if not callable(self.fn) or isinstance(self.fn, Noisy | External):
            raise TypeError(f"fn={self.fn!r} is not valid. Pass External a plain Python function.")
        checks.flag("batched", self.batched)
        if not (callable(self.workers) or hasattr(self.workers, "map") or self.workers == -1):
            checks.whole_number("workers", self.workers)

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fn(x, *args)
