"""Whether Python takes a run turn by turn, or a compiled loop takes all of it.

A loop must be compiled anew for each objective, which takes seconds. A turn from Python costs about
0.1 ms. The two round differently, so the choice follows from a call's arguments alone, and never
from what happens to be compiled.
"""

from hde_jax import versions
from hde_jax.engine.steps.setup import Setup
from hde_jax.engine.steps.sources import sources_of
from hde_jax.machine import default_device

_MOST_STEPPED_TURNS = 3500  # a third of a second, which every repeat of the call pays too
_MOST_STEPPED_TURNS_OF_ONE_STAGE = 300  # a named algorithm's loop compiles far sooner
_TURNS_FOR_ONE_KERNEL = 1000
_LARGEST_STEPPED_POPULATION = 2**15  # coordinates, as every turn from Python copies them


def expected_turns(setup: Setup) -> list[float]:
    """A guess for each source of batches; 0 for one that may never be needed."""
    budget = int(setup.search_budget)
    evaluations = setup.schedule.expected_evaluations(setup.traits, budget)
    if setup.polishes:
        evaluations += (int(setup.budget) - budget,)
    pairs = zip(evaluations, sources_of(setup), strict=True)
    return [count / source.shape.width for count, source in pairs]


def likely_sources(setup: Setup) -> list[int]:
    """Those that are worth compiling side by side before the run needs them."""
    return [source for source, turns in enumerate(expected_turns(setup)) if turns]


def is_worth_stepping(setup: Setup) -> bool:
    """Whether a lone run of a traced objective is short enough to go without a loop."""
    algorithm, dim = setup.algorithm, setup.space.dim
    if algorithm.shrinks or algorithm.capacity(dim) * dim > _LARGEST_STEPPED_POPULATION:
        return False
    # A front's turns are several times as dear, and its loop is hardly slower to compile.
    is_default = setup.schedule.switches_stages and setup.objective_count == 1
    limit = _MOST_STEPPED_TURNS if is_default else _MOST_STEPPED_TURNS_OF_ONE_STAGE
    return sum(expected_turns(setup)) <= limit


def is_worth_calling_back(setup: Setup) -> bool:
    """Whether a loop should call a Python objective. That saves most of each turn's cost.

    Such a loop cannot be stored on disk. The default's turns are too few to repay that, and too
    complex to stay on the caller's thread.
    """
    is_long = expected_turns(setup)[0] > _MOST_STEPPED_TURNS_OF_ONE_STAGE
    return is_long and not setup.schedule.switches_stages


def is_worth_one_kernel(setup: Setup, source: int) -> bool:
    """Whether a source has enough turns to repay a slower compilation of its step."""
    is_possible = versions.HAS_SINGLE_KERNEL_LOOPS and default_device().platform == "cpu"
    return is_possible and expected_turns(setup)[source] > _TURNS_FOR_ONE_KERNEL
