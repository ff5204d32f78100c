"""Pure `init`, `ask` and `tell`, for users who write the loop themselves."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.evaluation import Evaluation
from hde_jax.calls.request import make_setup, seed_words
from hde_jax.inputs.functions import real_values
from hde_jax.search import stepping, steps
from hde_jax.search.result import Result
from hde_jax.search.run import Batch, Run
from hde_jax.search.setup import Setup


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """One run in progress. A pytree: `jit`, `vmap` and `scan` over it as you like.

    Attributes:
        done: Whether the run has ended.
        count: How many of the points that `ask` gives need a value: the first `count`. It is
            fewer than all when the budget runs out or the population has shrunk.
        population: The members, in the structure of the bounds with a leading axis of members.
        population_fun: Their values; inf for a member that is not evaluated or not in use.
        scheme_ids: Each member's scheme, as an index into the algorithm's `scheme_names`.
        result: The best so far, as a `Result`.
    """

    _setup: Setup
    _run: Run
    _pending: Batch | None = None

    @property
    def done(self) -> Array:
        return ~steps.is_searching(self._run)

    @property
    def count(self) -> Array:
        return self._per_run(lambda state: stepping.ask(state._setup, state._run).count)

    @property
    def population(self) -> Any:
        space = self._setup.space
        members = self._per_run(
            lambda state: state._setup.space.decode(state._run.search.population)
        )
        return space.layout.unflatten(members)

    @property
    def population_fun(self) -> Array:
        return self._run.search.fitness.value

    @property
    def scheme_ids(self) -> Array:
        return self._per_run(lambda state: state._setup.algorithm.scheme_ids(state._run.search))

    @property
    def result(self) -> Result:
        return self._per_run(lambda state: steps.result_of(state._setup, state._run))

    def _per_run(self, fn: Any) -> Any:
        """Lets the properties work on a state that came out of `vmap`."""
        for _ in range(jnp.ndim(self._run.nfev)):
            fn = jax.vmap(fn)
        return fn(self)


def init(
    bounds: Any,
    *,
    algorithm: Algorithm | str = "auto",
    seed: ArrayLike = 0,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    xtol: ArrayLike = 0.0,
    x0: Any = None,
    integrality: Any = None,
    history: bool | int = False,
) -> State:
    """Starts a minimisation; the arguments are those of `minimize`.

    Asking and telling until `state.done` does what `minimize` does with the same seed.
    """
    settings = dict(locals())
    words = seed_words(settings.pop("seed"))
    setup, _, points = make_setup(**settings)
    return _init(setup, words, points)


@jax.jit
def _init(setup: Setup, seed: Array, x0: Array | None) -> State:
    return State(setup, steps.start(setup, seed, x0, jnp.int32(0)))


def ask(state: State) -> tuple[Any, State]:
    """The next points, along a leading axis whose length never changes, and a state for `tell`."""
    batch = _ask(state._setup, state._run)
    return state._setup.space.layout.unflatten(batch.points), State(state._setup, state._run, batch)


def tell(state: State, values: ArrayLike) -> State:
    """Takes in one value for each point of `ask`, or for the first `state.count` of them."""
    if state._pending is None:
        raise ValueError("tell has no points to match. Pass it the state that ask returned.")
    width = len(state._pending.points)
    given = real_values("objective", values, jnp, size=None).astype(state._setup.space.dtype)
    if len(given) != width:
        count = state._pending.count
        if isinstance(count, jax.core.Tracer) or len(given) != count:
            raise ValueError(f"tell got {len(given)} values. Pass {width}, one for each point.")
        given = jnp.pad(given, (0, width - len(given)))
    return State(state._setup, _tell(state._setup, state._run, state._pending, Evaluation(given)))


_ask, _tell = jax.jit(stepping.ask), jax.jit(stepping.tell)
