"""The answer after a given wall time, when calls take unequal times. The clock is simulated.

A call's time is log-normal with a median of 1 and a spread of 1. It is a function of the point, so
repeating a slow call gains nothing. The solvers' own time is not counted. The score is the share of
the 51 targets 1e2, ..., 1e-8 that are reached, on the 24 functions of a COCO suite at D=10.

    python -m experiments.workers.simulated [--suite bbob-mixint] [--workers 32] [--time 400]
"""

import argparse
import heapq
import itertools
import logging
import math
import warnings
import zlib
from statistics import NormalDist

import cocoex
import jax
import numpy as np

import hde_jax as hde
from experiments.common import machine, print_table
from experiments.quality.few_calls import MIXINT_SCALES, TARGETS
from hde_jax.driver.asynchronous.search import AsynchronousSearch
from hde_jax.settings import make_setup, seed_words

DIM = 10
MEAN_TIME = math.exp(0.5)


class Problem:
    def __init__(self, suite, function, instance):
        options = f"dimensions: {DIM} function_indices: {function}"
        self._suite = cocoex.Suite(suite, f"instances: {instance}", options)
        self.fun = self._suite[0]
        self.bounds = np.column_stack([self.fun.lower_bounds, self.fun.upper_bounds])
        self.integer = np.arange(DIM) < self.fun.number_of_integer_variables
        self.seed = 100 * instance + function
        self._least = self._least_value(suite, function, instance)

    def _least_value(self, suite, function, instance):
        """The mixed-integer suite scales each function of BBOB by a constant."""
        bare = cocoex.BareProblem("bbob", function, DIM, instance)
        return bare.best_value() * (MIXINT_SCALES[function - 1] if suite == "bbob-mixint" else 1)

    def call(self, x):
        """The error at x, and the time that the call takes."""
        x = np.asarray(x, float)
        share = (zlib.crc32(x.tobytes()) + 0.5) / 2**32
        error = float(self.fun(x)) - self._least
        assert error > -1e-9
        return error, math.exp(NormalDist().inv_cdf(share))


def as_workers_are_free(problem, workers, limit, ask, tell):
    """`ask` gives a label and a point, or None. Returns each call's end, error and duration."""
    now, running, log, order = 0.0, [], [], itertools.count()
    while True:
        while len(running) < workers and (asked := ask()):
            error, duration = problem.call(asked[1])
            heapq.heappush(running, (now + duration, next(order), asked[0], error))
            log.append((now + duration, error, duration))
        if not running:
            return log
        now, _, label, error = heapq.heappop(running)
        if now > limit or error <= TARGETS[-1]:
            return log
        tell(label, error)


def ours(problem, workers, limit, algorithm="auto", budget=None):
    """In batches if the budget is given, and otherwise with one that lasts until the limit."""
    setup, _, _ = make_setup(
        problem.bounds,
        integrality=problem.integer,
        algorithm=algorithm,
        max_evals=budget or round(workers * limit / MEAN_TIME),
        parallel=workers if budget else 2,  # as `minimize` chooses
    )
    search = AsynchronousSearch(setup, seed_words(problem.seed), None)

    def ask():
        call = None if budget and not search.lead.unsent else search.propose()
        return call and (call, call.point)

    return as_workers_are_free(
        problem, workers, limit, ask, lambda call, error: search.report(call, np.array([error]))
    )


def in_batches(problem, workers, limit, algorithm="auto"):
    """With the budget that lasts until the limit, as the search paces itself by that."""
    pilot = ours(problem, workers, limit / 4, algorithm, round(workers * limit / MEAN_TIME / 4))
    budget = len(pilot) * limit / min(max(end for end, _, _ in pilot), limit / 4)
    return ours(problem, workers, limit, algorithm, round(1.1 * budget))


def tpe(problem, workers, limit):
    import optuna

    optuna.logging.set_verbosity(logging.ERROR)
    kinds = optuna.distributions.FloatDistribution, optuna.distributions.IntDistribution
    space = {
        f"x{index}": kinds[int(whole)](*pair)
        for index, (whole, pair) in enumerate(zip(problem.integer, problem.bounds, strict=True))
    }
    sampler = optuna.samplers.TPESampler(seed=problem.seed, constant_liar=True)
    study = optuna.create_study(sampler=sampler)

    def ask():
        trial = study.ask(space)
        return trial, [trial.params[name] for name in space]

    return as_workers_are_free(problem, workers, limit, ask, study.tell)


def nevergrad(problem, workers, limit):
    import nevergrad as ng

    scalars = [ng.p.Scalar(lower=low, upper=high) for low, high in problem.bounds]
    for scalar in itertools.compress(scalars, problem.integer):
        scalar.set_integer_casting()
    lower, upper = problem.bounds.T
    space = (
        ng.p.Tuple(*scalars)
        if problem.integer.any()
        else ng.p.Array(shape=(DIM,), lower=lower, upper=upper)
    )
    space.random_state.seed(problem.seed)
    optimizer = ng.optimizers.NGOpt(space, round(workers * limit / MEAN_TIME), workers)

    def ask():
        candidate = optimizer.ask()
        return candidate, candidate.value

    return as_workers_are_free(problem, workers, limit, ask, optimizer.tell)


SOLVERS = {
    "batches": in_batches,
    "asynchronous": ours,
    "dhde-batches": lambda *given: in_batches(*given, algorithm=hde.HDE(population_size=50)),
    "dhde-asynchronous": lambda *given: ours(*given, algorithm=hde.HDE(population_size=50)),
    "tpe": tpe,
    "nevergrad": nevergrad,
}


def measure(solver, problem, workers, limit):
    """The score at the limit, and the share of the time that the workers were busy."""
    ends, errors, durations = np.transpose(solver(problem, workers, limit))
    in_time = ends <= limit
    solved = ends[in_time & (errors <= TARGETS[-1])]
    last = solved.min() if len(solved) else min(limit, ends.max())
    busy = np.clip(np.minimum(ends, last) - (ends - durations), 0, None).sum()
    return np.mean(errors[in_time].min() <= TARGETS), busy / (workers * last)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--suite", choices=["bbob", "bbob-mixint"], default="bbob")
    parser.add_argument("--workers", type=int, default=32)
    parser.add_argument("--time", type=float, nargs="+", default=[100, 200, 400])
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 25))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS)[:2])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    cases = list(itertools.product(options.functions, options.instances))

    def row(name, limit):
        problems = (Problem(options.suite, *case) for case in cases)
        found = [measure(SOLVERS[name], problem, options.workers, limit) for problem in problems]
        score, busy = np.mean(found, axis=0)
        return name, f"{limit:g}", f"{score:.3f}", f"{busy:.0%}"

    print(machine("jax", "coco-experiment"))
    rows = itertools.starmap(row, itertools.product(options.solvers, options.time))
    print_table(["Solver", "Time", "Score", "Busy"], rows)


if __name__ == "__main__":
    main()
