"""Simulators' problems: integers, choices and values with few digits, and mostly few calls.

The score is the share of the 51 targets 1e2, ..., 1e-8 that the true error reaches. The suites are

    mixint   COCO's bbob-mixint, in which four fifths of the coordinates are integers
    digits   BBOB, whose errors the solver sees to four significant digits
    mixed    BBOB at D=6, with two `Log`, two `Integer` and two `Choice` parameters

    python -m experiments.quality.few_calls mixint --dim 5 --calls 200 [--instances 1 3]
"""

import itertools
import math
import warnings

import cocoex
import numpy as np

import hde_jax as hde
from experiments.common import machine, print_table, study_parser
from experiments.quality.bbob import add_instances
from experiments.quality.black_box import Task, best_values, named_task, ours, tpe
from experiments.quality.peers import cma_options

TARGETS = np.logspace(2, -8, 51)
# Tusar, Brockhoff and Hansen (2019), table 1.
MIXINT_SCALES = 10.0 ** np.array(
    [0, -3, -1, -1, 0, -2, 0, -2, -2, -3, -2, -4, -1, 0, -1, 0, 1, 0, 1, -1, 0, 0, 1, -1]
)


def mixint(function, dim, instance):
    options = f"dimensions: {dim} function_indices: {function}"
    suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", options)
    problem, bare = suite[0], cocoex.BareProblem("bbob", function, dim, instance)
    least = bare.best_value() * MIXINT_SCALES[function - 1]

    def errors(points, suite=suite):  # a problem lives only as long as its suite
        return [problem(point) - least for point in points]

    bounds = np.column_stack([problem.lower_bounds, problem.upper_bounds])
    return Task(problem.id, errors, bounds, np.arange(dim) < problem.number_of_integer_variables)


def plain(function, dim, instance):
    problem = cocoex.BareProblem("bbob", function, dim, instance)
    return Task(
        f"f{function}, D={dim}, instance {instance}",
        lambda points: [problem(point) - problem.best_value() for point in points],
        np.tile([-5.0, 5.0], (dim, 1)),
    )


def digits(*case):
    return plain(*case)._replace(shown=np.vectorize(lambda value: float(f"{value:.4g}")))


def mixed_bbob(function, dim, instance):
    """A BBOB function at D=6. The integers' and choices' grids pass through its optimum."""
    problem = cocoex.BareProblem("bbob", function, 6, instance)
    best, random = problem.best_parameter(), np.random.default_rng([function, instance])

    def grid(index, count):
        even = np.linspace(-4, 4, count)
        return even + (best[index] - even[np.abs(even - best[index]).argmin()])

    levels = grid(2, 8), grid(3, 30)
    options = random.permutation(grid(4, 3)), random.permutation(grid(5, 6))
    parameters = {
        **dict.fromkeys(["rate", "decay"], hde.Log(1e-5, 1e5)),
        **{"layers": hde.Integer(0, 7), "units": hde.Integer(0, 29)},
        **{"method": hde.Choice(list(range(3))), "shape": hde.Choice(list(range(6)))},
    }

    def error(rate, decay, layers, units, method, shape):
        x = [math.log10(rate), math.log10(decay), levels[0][layers], levels[1][units]]
        return problem(np.array([*x, options[0][method], options[1][shape]])) - problem.best_value()

    return named_task(f"f{function}, instance {instance}", error, parameters)


def pycma(fun, task, budget, seed):
    """With its handling of integers, and restarts that double the population."""
    import cma

    random, (lower, upper) = np.random.default_rng(seed), task.bounds.T
    integers = [] if task.integer is None else np.flatnonzero(task.integer).tolist()
    options = cma_options(seed, bounds=[lower, upper], CMA_stds=upper - lower, maxfevals=budget)
    options["integer_variables"] = integers
    cma.fmin2(fun.one, lambda: random.uniform(lower, upper), 0.2, options, restarts=20)


SUITES = {"mixint": mixint, "digits": digits, "mixed": mixed_bbob}
SOLVERS = {"hde-jax default": ours(), "hde-jax dHDE": ours("dhde"), "TPE": tpe, "pycma": pycma}


def main():
    parser = study_parser(__doc__, SOLVERS)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--dim", type=int, default=5)
    parser.add_argument("--calls", type=int, nargs="+", default=[200])
    add_instances(parser, 1, 3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = list(
        itertools.product(range(1, 25), range(options.instances[0], options.instances[1] + 1))
    )

    def score(name, calls):
        kept_in = None if "hde-jax" in name else options.out / options.suite / f"{name}.json"
        tasks = (SUITES[options.suite](f, options.dim, instance) for f, instance in cases)
        errors = [
            best_values(SOLVERS[name], task, calls, [seed], kept_in)
            for seed, task in enumerate(tasks, start=1)
        ]
        return f"{np.mean(np.array(errors) <= TARGETS):.3f}"

    print(machine("jax", "coco-experiment", "optuna", "cma"))
    rows = ([name, *(score(name, calls) for calls in options.calls)] for name in options.solvers)
    print_table(["Solver", *options.calls], rows)


if __name__ == "__main__":
    main()
