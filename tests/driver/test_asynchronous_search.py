"""The search alone, on a simulated clock, so that every test repeats."""

import heapq
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import hde_jax as hde
from hde_jax.driver.asynchronous.search import AsynchronousSearch
from hde_jax.driver.asynchronous.steady_gaussian import rounder
from hde_jax.settings import make_setup, seed_words

BOUNDS = [(-5, 5)] * 3
SMALL = hde.HDE(population_size=12)


def bowl(x):
    return [np.sum((x - 1) ** 2)]


def search_with(algorithm=SMALL, seed=0, saved=None, bounds=BOUNDS, **options):
    setup, _, x0 = make_setup(bounds, algorithm=algorithm, **options)
    return AsynchronousSearch(setup, seed_words(seed), x0, saved)


def simulate(search, workers, fun=bowl, seed=0, most=None):
    """Returns the values in the order of their arrival, and the share of the time at work."""
    rng, order = np.random.default_rng(seed), itertools.count()
    now, busy, running, values = 0, 0, [], []
    while not search.has_ended and len(values) != most:
        while len(running) < workers and (call := search.propose()):
            assert (np.abs(call.point) <= 5).all()
            heapq.heappush(running, (now + rng.lognormal(), next(order), call))
        busy, now = busy + len(running) * (running[0][0] - now), running[0][0]
        call = heapq.heappop(running)[2]
        values.append(fun(call.point))
        search.report(call, np.array(values[-1]))
    return np.array(values), busy / (workers * now)


def result_of(search):
    return jax.tree.map(lambda array: array[0], search.lead.result())


@settings(max_examples=15)
@given(budget=st.integers(12, 150), workers=st.integers(1, 40), seed=st.integers(0, 99))
def test_the_budget_is_exact_and_the_best_call_is_kept(budget, workers, seed):
    search = search_with(max_evals=budget, seed=seed)
    values, _ = simulate(search, workers, seed=seed)
    result = result_of(search)
    assert len(values) == result.nfev == budget
    assert result.status == hde.Status.BUDGET_SPENT
    assert result.fun == values.min() == bowl(result.x)[0]
    members = search.lead.run.search
    for member, value in zip(members.population, members.fitness.value, strict=True):
        assert value in (np.inf, bowl(member)[0])


def test_a_target_ends_the_run_at_the_call_that_reaches_it():
    search = search_with(max_evals=5000, target=0.01)
    values, _ = simulate(search, 16)
    assert values[-1, 0] <= 0.01 < values[:-1].min()
    assert result_of(search).status == hde.Status.TARGET_REACHED
    assert result_of(search).nfev == len(values)


def test_a_restored_search_has_every_finished_call():
    first = search_with(max_evals=300)
    values, _ = simulate(first, 16, most=101)
    values = np.vstack([values, bowl(first.lead.calls[0].point)])
    first.report(first.lead.calls[0], values[-1])
    saved = first.saved()
    assert {-1, 0} == set(saved.asynchronous["rows"])  # the filler's calls and the lead's
    second = search_with(max_evals=300, saved=saved)
    assert (result_of(second).nfev, result_of(second).fun) == (len(values), values.min())
    assert np.array_equal(second.lead.run.search.population, first.lead.run.search.population)
    assert len(simulate(second, 16)[0]) == 300 - len(values)


class Unchanging(hde.DE):
    """Asks for the same points again and again, so that any progress is the free workers'."""

    def ask(self, state, turn):
        return state.population, None

    def tell(self, state, turn, trials, notes, fitness):
        return state


def best_of_free_workers(fun, dim, workers=32, **options):
    search = search_with(Unchanging(population_size=4), bounds=[(-5, 5)] * dim, **options)
    search.propose()  # which never ends
    simulate(search, workers, fun, most=2000)
    return result_of(search)


@pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.slow), 32])
def test_the_gaussian_learns_a_rotated_ellipsoid_from_late_samples(workers):
    rng = np.random.default_rng(0)
    shape = np.logspace(-1, 1, 5)[:, None] * np.linalg.qr(rng.normal(size=(5, 5)))[0]
    result = best_of_free_workers(lambda x: [np.sum((shape @ (x + 2)) ** 2)], 5, workers)
    assert result.fun < 1e-10


def test_the_gaussian_ranks_by_violation_first():
    above = LinearConstraint([1, 1], 1, np.inf)
    result = best_of_free_workers(lambda x: [x @ x, max(1 - x.sum(), 0)], 2, constraints=above)
    assert np.allclose(result.x, 0.5, atol=0.05)


@pytest.mark.slow
def test_the_gaussian_works_in_too_many_dimensions_for_a_shape():
    assert best_of_free_workers(bowl, 301).fun < 600  # its first samples have about 1,500


@pytest.mark.slow
def test_a_restored_gaussian_keeps_what_it_has_learnt():
    options = {"algorithm": Unchanging(population_size=4), "max_evals": 5000}
    first = search_with(**options)
    simulate(first, 32, most=600)
    saved = first.saved()
    saved.asynchronous["pool/means"] = np.ones(2)  # as in a file of version 4
    values, _ = simulate(search_with(saved=saved, **options), 32, most=50)
    assert np.median(values) < 0.01


def test_a_fit_makes_a_quadratic_round_and_ignores_other_values():
    rng, transform = np.random.default_rng(0), np.eye(3)
    shape, offsets = rng.normal(size=(3, 3)) * [1, 10, 100], rng.normal(size=(60, 3))
    for values in (np.ones(60), rng.random(60)):
        assert rounder(transform, offsets, values) is transform
    for _ in range(80):
        transform = rounder(transform, offsets, np.sum(((offsets - 1) @ shape.T) ** 2, axis=1))
    assert np.linalg.cond(shape @ transform) == pytest.approx(1, abs=0.01)
    assert np.linalg.det(transform) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", ["auto", "lshade", "ode", hde.DE(updating="immediate", population_size=20)]
)
def test_workers_stay_busy_and_the_problem_is_solved(algorithm):
    for workers in (8, 32):
        search = search_with(algorithm, max_evals=3000)
        values, busy = simulate(search, workers)
        assert busy > 0.9
        assert len(values) == 3000
        assert result_of(search).fun == values.min() < 1e-4


@pytest.mark.slow
def test_a_polish_has_its_share_of_the_budget():
    search = search_with(max_evals=200, polish=True)
    values, _ = simulate(search, 8)
    assert 160 < len(values) == result_of(search).nfev <= 200
    assert result_of(search).fun < 1e-8 < values[:160].min()


@pytest.mark.slow
def test_an_equality_constraint_is_met():
    def on_plane(x):
        return [*bowl(x), max(abs(x.sum()) - 1e-4, 0)]

    plane = LinearConstraint(np.ones((1, 3)), 0, 0)
    search = search_with("jade", max_evals=5000, constraints=plane, equality_tolerance=1e-4)
    simulate(search, 16, on_plane)
    assert result_of(search).success
    assert result_of(search).fun == pytest.approx(3, abs=0.02)


@pytest.mark.slow
def test_under_noise_the_estimate_is_no_lucky_draw():
    rng, errors = np.random.default_rng(0), []
    for seed in range(12):
        search = search_with("auto", seed, max_evals=1500, is_noisy=True)
        values, _ = simulate(search, 16, lambda x: bowl(x) + rng.normal(size=1), seed)
        result = result_of(search)
        assert len(values) == result.nfev == 1500
        assert bowl(result.x)[0] < 0.5
        errors.append((result.fun - bowl(result.x)[0]) / result.fun_stderr)
    assert abs(np.mean(errors)) < 1
    assert 0.5 < np.std(errors) < 1.7


def test_a_call_that_ends_just_after_the_run_still_counts():
    search = search_with(target=1)
    first, second = search.propose(), search.propose()
    search.report(first, np.array([0.5]))
    assert search.has_ended
    search.report(second, np.array([0.25]))
    for each in (search, search_with(target=1, saved=search.saved())):
        assert (result_of(each).nfev, result_of(each).fun) == (2, 0.25)
