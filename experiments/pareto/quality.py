"""The hypervolume of `pareto`'s fronts beside those of pymoo's NSGA-II, GDE3 and SMS-EMOA.

Every front has at most 100 points, no solver gets gradients, and moocore measures. A problem is won
if our median over the seeds is greater than that of each peer. The peers' fronts are kept in --out.

    python -m experiments.pareto.quality [--seeds 1 2 3] [--each]
    python -m experiments.pareto.quality --suites bbob-biobj --dim 5 --budgets 600 --peers NSGA-II
"""

import argparse
from collections import defaultdict
from pathlib import Path

import moocore
import numpy as np
import pymoo.core.problem
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA

import hde_jax as hde
from experiments.common import OUT, machine, print_table
from experiments.pareto.problems import SUITES, problems

SIZE = 100
PEERS = {"NSGA-II": NSGA2, "GDE3": GDE3, "SMS-EMOA": SMSEMOA}


class ForPymoo(pymoo.core.problem.Problem):
    def __init__(self, bounds, count, evaluate):
        super().__init__(n_var=len(bounds), n_obj=count, xl=bounds[:, 0], xu=bounds[:, 1])
        self.values_at = evaluate

    def _evaluate(self, points, out, *args, **options):
        out["F"] = self.values_at(points)


def peer_fronts(peer, problem, seed, budgets, folder):
    """One run serves all budgets, as the peers do not plan by theirs."""
    path = folder / f"{problem.name}-{len(problem.bounds)}-{budgets}-{peer}-{seed}.npz"
    if not path.exists():
        solver, dim, fronts = PEERS[peer](pop_size=SIZE), len(problem.bounds), []
        wrapped = ForPymoo(problem.bounds, len(problem.reference), problem.evaluate)
        solver.setup(wrapped, termination=("n_eval", budgets[-1] * dim), seed=seed)
        for budget in budgets:
            while solver.evaluator.n_eval < budget * dim:
                solver.next()
            fronts.append(solver.pop.get("F"))
        np.savez(path, *fronts)
    with np.load(path) as saved:
        return list(saved.values())


def our_fronts(problem, seed, budgets):
    objective = hde.External(problem.evaluate, batched=True)
    options = {"size": SIZE, "seed": seed, "dtype": "float64"}
    return [
        hde.pareto(objective, problem.bounds, max_evals=budget * len(problem.bounds), **options).fun
        for budget in budgets
    ]


def summary(medians, suites, held_out):
    """`medians` has an axis each of problems, solvers (ours first) and budgets."""
    wins = medians[:, 0] > medians[:, 1:].max(1)
    unreached = (medians == 0).all(1)
    for suite in dict.fromkeys(suites):
        row = [suite]
        for budget in range(medians.shape[2]):
            for part in (suites == suite, (suites == suite) & held_out):
                row.append(f"{wins[part, budget].sum()} of {part.sum()}")
            row.append(unreached[suites == suite, budget].sum())
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--dim", type=int, default=10, help="of bbob-biobj")
    parser.add_argument("--budgets", type=int, nargs="+", default=[100, 1000], help="a dimension")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--each", action="store_true", help="also print every problem's medians")
    parser.add_argument("--out", type=Path, default=OUT / "pareto")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    volumes, budgets, peers = defaultdict(list), sorted(options.budgets), options.peers
    for seed in options.seeds:
        for problem in problems(seed, options.dim):
            if problem.suite not in options.suites:
                continue
            solvers = [our_fronts(problem, seed, budgets)]
            solvers += [peer_fronts(peer, problem, seed, budgets, options.out) for peer in peers]
            found = [[moocore.hypervolume(f, ref=problem.reference) for f in s] for s in solvers]
            # Instances differ in scale, so each counts relative to the best of its fronts.
            volumes[problem[:3]].append(np.divide(found, np.max(found) or 1))
    medians = np.array([np.median(found, axis=0) for found in volumes.values()])
    names, suites, held_out = map(np.array, zip(*volumes, strict=True))

    print(machine("jax", "pymoo", "moocore", "coco-experiment"))
    if options.each:
        header = [f"{solver}, {budget} D" for budget in budgets for solver in ("Ours", *peers)]
        rows = zip(names, medians.transpose(0, 2, 1).round(5), strict=True)
        print_table(["Problem", *header], ([name, *row.ravel()] for name, row in rows))
    columns = "won", "of those held out", "all at 0"
    header = [f"{budget} D: {column}" for budget in budgets for column in columns]
    print_table(["Suite", *header], summary(medians, suites, held_out))


if __name__ == "__main__":
    main()
