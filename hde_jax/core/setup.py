"""What all runs of a call share, and the loops that its algorithm is compiled to."""

import dataclasses

import jax
import numpy as np
from jax import Array

from hde_jax.algorithms.base import Algorithm, Stage, has_only_built_in_code
from hde_jax.algorithms.descent.local_search import Descent
from hde_jax.algorithms.turn import Limits, Traits
from hde_jax.core.result import Result
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import Space
from hde_jax.trees import AnyArray

POLISHER = Descent()
_STATIC = {"static": True}
_LONGEST_POLISH = 20_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """Inside the engine, values are multiplied by `sign`."""

    algorithm: Algorithm
    space: Space
    budget: Array
    target: Array  # -inf for none
    may_stop: AnyArray  # whether the default ends when it is done, or spends the budget
    xtol: Array | None  # None spares each generation a pass over the population
    sign: int  # an array inside programs, which then serve `maximize` too
    history_samples: int = dataclasses.field(metadata=_STATIC)
    polish: bool = dataclasses.field(metadata=_STATIC)
    constrained: bool = dataclasses.field(metadata=_STATIC)
    has_equality: bool = dataclasses.field(metadata=_STATIC)
    has_gradients: bool = dataclasses.field(default=False, metadata=_STATIC)
    objective_count: int = dataclasses.field(default=1, metadata=_STATIC)
    is_noisy: bool = dataclasses.field(default=False, metadata=_STATIC)
    keeps_population: bool = dataclasses.field(default=False, metadata=_STATIC)
    # A hash of what a user's mutations or algorithm read, so that a change compiles anew.
    code_version: str = dataclasses.field(default="", metadata=_STATIC)
    limits: Limits | None = None
    stall_evals: Array | None = None
    milestones: Array | None = None  # values, in the user's sign, whose first hits are noted
    known: Array | None = None  # earlier calls at the start of x0, which `budget` includes

    def anonymous(self) -> "Setup":
        """The same search without the user's names, as programs take it."""
        sign = array_module(self.sign).asarray(self.sign, self.space.dtype)
        return dataclasses.replace(self, space=self.space.anonymous(), sign=sign)

    def named(self, result: Result) -> Result:
        """A program's result, with the user's names and direction."""
        return dataclasses.replace(result, _layout=self.space.layout, _sign=self.sign)

    def padded(self, x0: AnyArray | None) -> tuple[np.ndarray, np.int32]:
        """A row for each member, and how many are `x0`'s, so that one program starts any run."""
        rows = np.zeros((self.algorithm.capacity(self.space.dim), self.space.dim), self.space.dtype)
        given = 0 if x0 is None else len(x0)
        rows[:given] = 0 if x0 is None else x0
        return rows, np.int32(given)

    @property
    def traits(self) -> Traits:
        return Traits(
            dim=self.space.dim,
            has_gradients=self.has_gradients,
            is_noisy=self.is_noisy,
            is_constrained=self.constrained,
            has_integers=self.space.integer is not None,
            constraint_count=0 if self.limits is None else self.limits.lower.shape[-1],
            objective_count=self.objective_count,
        )

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The shapes of the search's generations, each of which gets a loop of its own."""
        return self.algorithm.stage_shapes(self.traits)

    @property
    def polishes(self) -> bool:
        """A single draw could not replace the estimate that the default makes under noise."""
        return self.polish and not (self.is_noisy and self.algorithm.estimates_under_noise)

    @property
    def search_width(self) -> int:
        return max(stage.width for stage in self.stages)

    @property
    def polish_stage(self) -> Stage:
        return POLISHER.stage_shapes(self.traits)[0]

    @property
    def width(self) -> int:
        """The widest batch of the search and the polish."""
        return max(self.search_width, self.polish_stage.width if self.polishes else 0)

    @property
    def max_evals(self) -> Array:
        return self.budget if self.known is None else self.budget - self.known

    @property
    def search_budget(self) -> Array:
        if not self.polishes:
            return self.budget
        return self.budget - array_module(self.budget).minimum(self.max_evals // 5, _LONGEST_POLISH)

    @property
    def is_built_in(self) -> bool:
        """Only built-in code is trusted with the box and with empty turns."""
        return has_only_built_in_code(type(self.algorithm))
