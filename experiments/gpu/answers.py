"""Checks that the default device gives right answers. Each yields `(name, finding, passed)`."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint, curve_fit, minimize
from scipy.stats import mannwhitneyu

import hde_jax as hde
from experiments.gpu import problems

DIM, EVALUATIONS = 10, 6000
LEAST_P = 1e-4  # a dozen right algorithms then raise one false alarm in a thousand reports


def algorithm(name):
    # The default would choose wider batches on an accelerator, and so be another search.
    chosen = hde.AdaptiveHDE(width=64) if name == "auto" else name

    def solve(**options):
        return problems.on_rastrigin(chosen, DIM, EVALUATIONS, **options)

    result = solve()
    true_values = [problems.rastrigin(x, np) for x in np.asarray(result.x)]
    with jax.default_device(jax.devices("cpu")[0]):
        # Other seeds, as equal runs would make the comparison on a CPU one that cannot fail.
        reference = np.asarray(solve(seed=1).fun)
    p = mannwhitneyu(np.asarray(result.fun), reference).pvalue
    finding = f"median {np.median(result.fun):.3g} against {np.median(reference):.3g}, p = {p:.2g}"
    is_right = np.allclose(result.fun, true_values, rtol=1e-9, atol=1e-9)
    yield f"{name} beside the CPU, 30 seeds", finding, is_right and p > LEAST_P

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.npz")
        stopped = solve(checkpoint=path, callback=lambda seen: seen.nit >= 5, callback_every=5)
        resumed = solve(checkpoint=path)
    equal = [np.all(other.x == result.x, axis=1).sum() for other in (solve(), resumed)]
    finding = f"equal bits in {equal[0]} and {equal[1]} of {problems.RUNS} runs"
    was_cut = np.max(stopped.nfev) < EVALUATIONS
    yield f"{name} repeated and resumed", finding, was_cut and min(equal) == problems.RUNS


def lone_fit():
    (y,) = problems.decays(1)
    yield (
        "fit against curve_fit",
        *_against_curve_fit([y], *map(np.atleast_2d, problems.fit_one(y))),
    )


def batch_of_fits():
    ys = problems.decays(64)
    yield "64 fits against curve_fit", *_against_curve_fit(ys, *problems.fit_each(ys))


def _against_curve_fit(ys, values, errors):
    gaps = []
    for y, found, stderr in zip(ys, np.asarray(values), np.asarray(errors), strict=True):
        best, covariance = curve_fit(
            lambda t, *p: problems.decay(p, t, np), problems.TIMES, y, (3, 1)
        )
        expected = np.sqrt(np.diag(covariance))
        gaps.append(np.abs([found - best, stderr - expected]) / expected)
    return f"values and errors within {np.max(gaps):.1g} standard errors", np.max(gaps) < 0.01


def front():
    values = np.asarray(problems.two_distances(3000).fun)
    gap = np.median(np.sqrt(values).sum(1) / np.sqrt(3) - 1)
    has_both_ends = values.min(0).max() < 0.01
    finding = f"{len(values)} points, a median of {gap:.2%} from the true front"
    yield "pareto", finding, len(values) > 50 and has_both_ends and -1e-9 < gap < 0.02


def float32_matrix():
    """With factors rounded to TF32, x would be off by about 5e-4."""
    random = np.random.default_rng(0)
    matrix, truth = random.normal(size=(200, 8)), random.uniform(-1, 1, 8)
    matrix, wanted = matrix.astype(np.float32), (matrix @ truth).astype(np.float32)
    result = hde.minimize(
        lambda x: jnp.sum((matrix @ x - wanted) ** 2),
        [(-2, 2)] * 8,
        algorithm="dhde",
        runs=problems.RUNS,
        dtype="float32",
    )
    error = np.median(np.abs(np.asarray(result.x) - truth).max(1))
    yield "A float32 matrix objective", f"median error in x {error:.1g}", error < 1e-5


def loops_and_libraries():
    """Whatever an objective holds must also work inside the search's CUDA graph."""
    matrix, ball = np.eye(6) + 0.1, NonlinearConstraint(lambda x: x @ x, 0, 1)

    def objective(x):
        solved = jnp.linalg.solve(matrix + jnp.diag(x**2), x - 1)
        summed = jax.lax.scan(lambda total, term: (total + term**2, None), 0.0, solved)[0]
        return jax.lax.cond(x[0] > 0, lambda: summed, lambda: summed - x[0])

    expected = minimize(objective, np.full(6, 0.1), method="SLSQP", constraints=ball, tol=1e-12).fun
    for name in ("auto", "dhde"):
        options = {"runs": 4, "max_evals": 20_000, "polish": True, "history": True}
        result = hde.minimize(objective, [(-2, 2)] * 6, algorithm=name, constraints=ball, **options)
        gap = np.abs(result.fun - expected).max()
        yield f"{name} with a solve, a scan and a branch", f"within {gap:.1g} of SLSQP", gap < 1e-6


def python_objective():
    """Each of two new processes runs the search. The second finds the first one's programs."""
    found = []
    for _ in range(2):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            found.append(process.submit(_search_in_python).result())
    (x, first), (again, second) = found
    error = np.abs(x - 0.5).max()
    yield "External", f"error in x {error:.1g}", error < 1e-3
    finding = f"{second} compilations, after {first} in the first"
    yield "A second process", finding, first > 0 and second == 0 and np.array_equal(x, again)


def _search_in_python():
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    objective = hde.External(lambda x: float(np.sum((x - 0.5) ** 2)))
    result = hde.minimize(objective, [(-2, 2)] * 3, algorithm="dhde", max_evals=3000)
    return np.asarray(result.x), sum("backend_compile" in event for event in events)
