"""Pools of schemes: a mutation, built in or a user's, with a crossover."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax import checks
from hde_jax.algorithms.base import Memory, Number, SearchState
from hde_jax.algorithms.operators import (
    CROSSOVERS,
    MUTATIONS,
    Roles,
    by_scheme,
    distinct_donors,
    merge_recipes,
    mutate,
)
from hde_jax.algorithms.randomness import as_key
from hde_jax.algorithms.turn import Turn
from hde_jax.xla.arrays import rows

STRATEGIES = {m + c: (m, c) for m in MUTATIONS for c in CROSSOVERS}
_DONORS_FOR_USERS = 5


class Parents(NamedTuple):
    """What a mutation function is given to build one mutant from.

    Attributes:
        current: The member itself, shape (D,). Pytree parameters are flattened.
        best: The fittest member.
        donors: Five distinct other members, drawn uniformly; shape (5, D).
        F: The algorithm's scale factor.
        key: A fresh JAX key.
        index: The member's row in `population`.
        population: All members, shape (NP, D).
        fitness: Their objective values, shape (NP,). Lower is better, also under `maximize`.
    """

    current: Array
    best: Array
    donors: Array
    F: Array
    key: Array
    index: Array  # type: ignore[assignment]
    population: Array
    fitness: Array


MutationFunction = Callable[[Parents], Array]
Scheme = str | MutationFunction | tuple[MutationFunction, str]


def checked_scheme(name: str, scheme: object) -> Scheme:
    if callable(scheme):
        return scheme
    if isinstance(scheme, tuple | list) and len(scheme) == 2 and callable(scheme[0]):
        return scheme[0], checks.one_of(f"{name}'s crossover", scheme[1], CROSSOVERS)
    return checks.one_of(name, scheme, STRATEGIES)


def _operators(scheme: Scheme) -> tuple[str | MutationFunction, str]:
    if isinstance(scheme, str):
        return STRATEGIES[scheme]
    return scheme if isinstance(scheme, tuple) else (scheme, "bin")


def scheme_name(scheme: Scheme) -> str:
    if isinstance(scheme, str):
        return scheme
    mutation, crossover = _operators(scheme)
    return f"{getattr(mutation, '__name__', 'custom')}/{crossover}"


def donor_count(pool: Sequence[Scheme]) -> int:
    mutations = (_operators(scheme)[0] for scheme in pool)
    return max(_DONORS_FOR_USERS if callable(m) else MUTATIONS[m].donor_count for m in mutations)


def vary(
    pool: Sequence[Scheme],
    scheme_ids: Array,
    state: SearchState[Memory],
    turn: Turn,
    F: Number,
    CR: Number,
) -> tuple[Array, Array]:
    """Each member's mutant and crossover mask, by the scheme that its ID names."""
    mutations, crossovers = zip(*map(_operators, pool), strict=True)
    donors = distinct_donors(turn.random, state.population.shape[0], donor_count(pool))
    roles = Roles(
        current=turn.members,
        best=jnp.full_like(turn.members, state.best),
        donors=donors,
        fitness=state.fitness,
        random=turn.random,
    )

    recipes = [
        (turn.members,) * 3 if callable(m) else MUTATIONS[m].recipe(roles) for m in mutations
    ]
    built_in = mutate(state.population, merge_recipes(scheme_ids, recipes), F)
    mutants = [
        _users_mutants(m, state, turn, donors, F) if callable(m) else built_in for m in mutations
    ]

    masks = {
        name: CROSSOVERS[name](turn.random, turn.dim, CR) for name in dict.fromkeys(crossovers)
    }
    return by_scheme(scheme_ids, mutants), by_scheme(scheme_ids, [masks[c] for c in crossovers])


def vary_by(
    scheme: Scheme, state: SearchState[Any], turn: Turn, F: Number, CR: Number
) -> tuple[Array, Array]:
    """Mutants and crossover masks when every member follows the same scheme of `DE`.

    F and CR are numbers, or have one entry for each point of the batch.

    ```python
    class DitheredDE(hde.Algorithm):
        def ask(self, state, turn):
            F = 0.5 + 0.5 * turn.random.uniform("F", turn.dtype)
            mutants, mask = hde.algorithms.vary_by("rand1bin", state, turn, F, 0.9)
            return self.cross(state, turn, mutants, mask), None


    hde.minimize(lambda x: jnp.sum(x**2), [(-1, 1)] * 2, algorithm=DitheredDE(), max_evals=300)
    ```
    """
    return vary([scheme], jnp.zeros_like(turn.members), state, turn, F, CR)


def _users_mutants(
    mutation: MutationFunction,
    state: SearchState[Memory],
    turn: Turn,
    donors: list[Array],
    F: Number,
) -> Array:
    population = state.population

    def mutant(index: Array, chosen: Array, key: Array, F: Array) -> Array:
        parents = Parents(
            current=rows(population, index),
            best=rows(population, state.best),
            donors=rows(population, chosen),
            F=F,
            key=key,
            index=index,
            population=population,
            fitness=state.fitness.value,
        )
        point = mutation(parents)
        if getattr(point, "shape", None) != (turn.dim,):
            raise ValueError(
                f"The mutation function {scheme_name(mutation)} returned "
                f"{getattr(point, 'shape', point)}. Return one array of shape ({turn.dim},)."
            )
        return jnp.asarray(point, turn.dtype)

    factors = jnp.broadcast_to(jnp.asarray(F), (turn.width,))
    keys = as_key(turn.random.key_data("mutation"))
    return jax.vmap(mutant)(turn.members, jnp.stack(donors, axis=1), keys, factors)
