"""A search for problems with integers, which have no slope to follow.

It fits models to the best points that it has seen, one of the objective's ranks and one of each
constraint, and evaluates those of many random candidates that they rank first. A candidate is taken
to fail if the nearest known point has. The candidates change some coordinates of a good point, as
in DYCORS (Regis and Shoemaker 2013). The models are kernel ridge regression, with a quadratic
kernel for the trend and a Matérn 3/2 kernel for the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.base import Stage
from hde_jax.algorithms.default.search import Attempt, Search, Start
from hde_jax.algorithms.operators import uniform_points
from hde_jax.algorithms.selection import Fitness, best_index, ranks
from hde_jax.algorithms.turn import Limits, Turn
from hde_jax.trees import choose, choose_rows
from hde_jax.xla.arrays import computed_once, rows
from hde_jax.xla.linalg import exact_product, solve_positive_definite

_KEPT = 128  # points; the time of a fit grows with their cube
_TREND = 10.0  # the quadratic kernel's weight; without it, bbob-mixint scores a seventh less
_RIDGE = 1e-4  # keeps the fit solvable in float32
_SHORTEST_STEP, _LONGEST_STEP = 0.013, 0.4  # of the box; shorter steps are the descent's job
_CENTRES = 16  # of the best points, each drawn with a probability of about one over its rank
_STALL = 10  # evaluations per dimension without a better point


class SurrogateMemory(NamedTuple):
    attempt: Attempt
    points: Array  # the best of the attempt; the rows from its age on are empty
    fitness: Fitness
    constraint_values: Array | None


class SurrogateSearch(Search[SurrogateMemory]):
    name = "surrogate"
    # A fit takes far longer than a cheap objective, so it serves only while calls are few.
    share, length, retires_at = 4, 0, 2000
    slice_width = 0
    reads_slopes = True

    @property
    def suits(self) -> bool:
        return self.settings.traits.has_integers

    @property
    def stage(self) -> Stage:
        """Narrow batches need fewer evaluations, unless there are workers to fill."""
        width = min(self.settings.width or self.places // 4, _KEPT // 2)
        return Stage(width=width, largest_array=_KEPT**2)

    def init(self, turn: Turn) -> SurrogateMemory:
        attempt, limits = Attempt.new(turn), turn.limits
        return SurrogateMemory(
            attempt=attempt,
            points=jnp.zeros((_KEPT, turn.dim), turn.dtype),
            fitness=jax.tree.map(lambda worst: jnp.full(_KEPT, worst), attempt.best),
            constraint_values=limits and jnp.zeros((_KEPT, len(limits.lower)), turn.dtype),
        )

    def opened(
        self, memory: SurrogateMemory, turn: Turn, points: Array, fitness: Fitness
    ) -> SurrogateMemory:
        memory = self.tell(memory, turn, turn.rounded(points), None, fitness)
        return memory._replace(attempt=memory.attempt._replace(improved_at=memory.attempt.age))

    def started(self, memory: SurrogateMemory, turn: Turn, start: Start) -> SurrogateMemory:
        """The first attempt goes on from the run's first points. Others start afresh."""
        return choose(self.is_over(memory), self.init(turn), memory)

    def ask(self, memory: SurrogateMemory, turn: Turn) -> tuple[Array, None]:
        is_known = jnp.arange(_KEPT, dtype=memory.attempt.age.dtype) < memory.attempt.age
        best = rows(memory.points, best_index(memory.fitness))
        candidates = computed_once(_candidates(memory, turn))
        known, new = computed_once(_standardised(memory.points, candidates, best, is_known, turn))
        predicted, distances = _predict(known, memory, is_known, new, turn.limits)
        is_rival = ((candidates != best[None]) & ~turn.continuous[None]).any(1)
        chosen = rows(candidates, _best_apart(predicted, distances, new, is_rival, turn.width))
        sample = turn.rounded(uniform_points(turn.random, "sample", turn.lower, turn.upper))
        has_enough = memory.attempt.age >= min(2 * turn.dim, _KEPT)
        has_enough &= (memory.fitness.value < jnp.inf).any()
        return jnp.where(has_enough, chosen, sample), None

    def tell(
        self, memory: SurrogateMemory, turn: Turn, trials: Array, notes: None, fitness: Fitness
    ) -> SurrogateMemory:
        """The evaluated points take the empty rows, or else those of the worst."""
        filled = jnp.minimum(memory.attempt.age, _KEPT).astype(jnp.int32)
        sources = ranks(memory.fitness) - jnp.minimum(filled, _KEPT - turn.evaluated)
        is_replaced = (sources >= 0) & (sources < turn.evaluated)
        sources, strict = jnp.where(is_replaced, sources, 0), fitness.tolerating(0.0)
        assert turn.evaluation is not None
        found = trials, strict, turn.limits and turn.evaluation.constraint_values
        moved = jax.tree.map(lambda new: rows(new, sources), found)
        attempt = memory.attempt.after_batch(turn, trials, strict)
        return SurrogateMemory(attempt, *choose_rows(is_replaced, moved, memory[1:]))

    def is_over(self, memory: SurrogateMemory) -> Array:
        return memory.attempt.age - memory.attempt.improved_at > _STALL * memory.points.shape[1]


def _candidates(memory: SurrogateMemory, turn: Turn) -> Array:
    """Each has a centre, a step size and a share of changed coordinates of its own."""
    random = turn.random._replace(members=jnp.arange(_KEPT, dtype=jnp.int32))
    most = jnp.clip(memory.attempt.age, 1, _CENTRES).astype(turn.dtype)
    places = (most ** random.uniform("centre", turn.dtype)).astype(jnp.int32) - 1
    has_place = ranks(memory.fitness)[None] == places[:, None]
    centres = rows(memory.points, jnp.where(has_place, random.members[None], 0).max(1))
    shrinkage = (_SHORTEST_STEP / _LONGEST_STEP) ** random.uniform("length", turn.dtype)
    deviations = _LONGEST_STEP * shrinkage[:, None] * (turn.upper - turn.lower)[None]
    deviations = jnp.maximum(deviations, turn.least_move[None])
    share = jnp.maximum(random.uniform("share", turn.dtype), 1 / turn.dim)
    changes = random.row_uniform("changes", turn.dim, turn.dtype) < share[:, None]
    steps = jnp.where(changes, deviations * random.row_bell("step", turn.dim, turn.dtype), 0)
    return turn.rounded(jnp.clip(centres + steps, turn.floor[None], turn.ceiling[None]))


def _standardised(
    points: Array, candidates: Array, centre: Array, is_known: Array, turn: Turn
) -> tuple[Array, Array]:
    """Both sets as offsets from the centre, scaled so that the known points' mean square is 1."""
    spans = jnp.where(turn.upper > turn.lower, turn.upper - turn.lower, 1)[None]
    known = jnp.where(is_known[:, None], (points - centre[None]) / spans, 0)
    count = jnp.maximum(is_known.sum(dtype=turn.dtype), 1)
    spread = jnp.sqrt((known**2).sum(0, keepdims=True) / count)
    least = jnp.maximum(turn.least_move[None] / spans / 2, _SHORTEST_STEP)
    unit = jnp.maximum(spread, least) * turn.dim**0.5
    return known / unit, (candidates - centre[None]) / spans / unit


def _kernel(left: Array, right: Array) -> tuple[Array, Array]:
    """_TREND (1 + u'v)^2 + (1 + r) exp(-r) for each pair of rows, and their distance r."""
    products = exact_product(left, right.T)
    squares = (left**2).sum(1)[:, None] + (right**2).sum(1)[None] - 2 * products
    distances = jnp.sqrt(jnp.maximum(squares, 0))
    return _TREND * (1 + products) ** 2 + (1 + distances) * jnp.exp(-distances), distances


def _predict(
    known: Array, memory: SurrogateMemory, is_known: Array, new: Array, limits: Limits | None
) -> tuple[Fitness, Array]:
    """How each new point is expected to rank, and its distance from the nearest known point."""
    values, constraints = memory.fitness.value, memory.constraint_values
    works = is_known & (values < jnp.inf)
    if constraints is not None:
        works &= jnp.isfinite(constraints).all(1)
    places = (works[:, None] & (values[:, None] < values[None])).sum(0, dtype=known.dtype)
    targets = (places - works.sum(dtype=known.dtype) / 2)[:, None]
    if limits is not None and constraints is not None:
        squeezed, lower, upper = _squeezed(constraints, works, limits)
        targets = jnp.concatenate([targets, squeezed], axis=1)
    gram = jnp.where(works[:, None] & works[None], _kernel(known, known)[0], 0)
    gram += jnp.diag(jnp.where(works, _RIDGE * jnp.diag(gram), 1))
    weights = solve_positive_definite(gram, jnp.where(works[:, None], targets, 0))
    similarities, distances = _kernel(new, known)
    predicted = exact_product(similarities, jnp.nan_to_num(weights))

    nearest, working = (jnp.where(a[None], distances, jnp.inf).min(1) for a in (is_known, works))
    excess = jnp.where(nearest < working, jnp.finfo(known.dtype).max, 0)
    if limits is not None:
        found = predicted[:, 1:]
        excess = jnp.maximum(excess, jnp.abs(found - jnp.clip(found, lower, upper)).sum(1))
    return Fitness(predicted[:, 0], excess, excess), nearest


def _squeezed(values: Array, works: Array, limits: Limits) -> list[Array]:
    """The values and both limits, on a scale that is linear near a limit, then logarithmic."""
    level = jnp.where(jnp.isfinite(limits.upper), limits.upper, limits.lower)
    level = jnp.where(jnp.isfinite(level), level, 0)[None]
    counts = works[:, None] & (values != level)
    logs = jnp.log(jnp.where(counts, jnp.abs(values - level), 1))
    typical = jnp.exp(logs.sum(0) / jnp.maximum(counts.sum(0, dtype=logs.dtype), 1))[None]
    sides = values, limits.lower[None], limits.upper[None]
    return [jnp.arcsinh((side - level) / typical) for side in sides]


def _best_apart(
    predicted: Fitness, distances: Array, points: Array, is_rival: Array, count: int
) -> Array:
    """The indices of the best points that are near neither a known point nor each other.

    Every other one is a rival, with other integers or choices than the best point so far.
    """

    def take_one(distances: Array, takes_rival: Array) -> tuple[Array, Array]:
        is_new = distances >= jnp.minimum(_SHORTEST_STEP, distances.max())
        is_new &= is_rival | ~takes_rival | ~(is_new & is_rival).any()
        index = best_index(predicted.worst_unless(is_new))
        to_taken = jnp.sqrt(((points - rows(points, index)[None]) ** 2).sum(1))
        return jnp.minimum(distances, to_taken), index

    return lax.scan(take_one, distances, jnp.arange(count, dtype=jnp.int32) % 2 == 1)[1]
