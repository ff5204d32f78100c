"""One descent after another, as an algorithm. The polish and `pareto` use it."""

from jax import Array
from jax.typing import ArrayLike

from hde_jax.algorithms.base import Algorithm, SearchState, Stage
from hde_jax.algorithms.descent import iteration
from hde_jax.algorithms.descent.iteration import OVER, QuasiNewton
from hde_jax.algorithms.descent.task import Layout, Task
from hde_jax.algorithms.selection import Fitness
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.trees import PyTree

DescentState = SearchState[QuasiNewton]


class Descent(Algorithm[QuasiNewton]):
    """The first starts at the run's best point, and the others at `restart_points`."""

    is_staged = True
    updating_orders = ("deferred",)

    @property
    def reads_slopes(self) -> bool:
        return True

    def stage_shapes(self, traits: Traits) -> tuple[Stage, ...]:
        return (Layout(traits).stage,)

    def init(self, state: SearchState[PyTree], turn: Turn) -> DescentState:
        return state._replace(memory=iteration.new_descent(_task(turn), turn.leader))

    def started_at(
        self, state: DescentState, turn: Turn, point: Array, is_unexplored: ArrayLike = False
    ) -> DescentState:
        descent = iteration.restart(state.memory, _task(turn), point, is_unexplored)
        return state._replace(memory=descent)

    def is_over(self, state: DescentState) -> Array:
        """Whether a descent has just ended."""
        return state.memory.phase == OVER

    def points_in_generation(self, state: DescentState, turn: Turn) -> Array:
        return iteration.rows_needed(state.memory, Layout(turn.traits))

    def ask(self, state: DescentState, turn: Turn) -> tuple[Array, None]:
        return iteration.next_points(state.memory, Layout(turn.traits)), None

    def tell(
        self, state: DescentState, turn: Turn, trials: Array, notes: None, fitness: Fitness
    ) -> DescentState:
        task, (start,) = _task(turn), iteration.restart_points(turn, 1)
        batch = task.outputs_and_slopes(turn)
        descent = iteration.advance(state.memory, task, batch, turn.evaluated, start)
        return state._replace(memory=descent)


def _task(turn: Turn) -> Task:
    return Task.of(turn, Layout(turn.traits))
