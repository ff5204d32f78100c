"""The default beside Optuna's multivariate TPE, on small designs with choices and limits.

Both see each margin, and a call that raises is infeasible for both. The table has the median of the
best feasible costs. TPE's runs are kept in --out.

    python -m experiments.quality.mixed [--calls 200 600] [--runs 7] [--designs tuned]
"""

import argparse
import contextlib
import json
import warnings
from pathlib import Path

import numpy as np
import optuna

import hde_jax as hde
from experiments.common import OUT, machine, print_table
from experiments.quality.black_box import FAILED
from experiments.quality.designs import SET_ASIDE, TUNED_ON

DESIGNS = {"tuned": TUNED_ON, "set-aside": SET_ASIDE}


def suggest(trial, name, kind):
    if isinstance(kind, hde.Choice):
        return trial.suggest_categorical(name, kind.options)
    if isinstance(kind, hde.Integer):
        return trial.suggest_int(name, kind.low, kind.high)
    if isinstance(kind, hde.Log):
        return trial.suggest_float(name, kind.low, kind.high, log=True)
    return trial.suggest_float(name, *kind)


def margin_names(design, parameters):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    while True:
        trial = study.ask()
        with contextlib.suppress(RuntimeError):
            return list(design(**{n: suggest(trial, n, k) for n, k in parameters.items()})[1])


def tpe_costs(design, parameters, calls, seed):
    """The feasible cost of each call. TPE does not plan by its budget, so one run serves all."""
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))
    failure = FAILED, dict.fromkeys(margin_names(design, parameters), FAILED)
    for _ in range(calls):
        trial = study.ask()
        try:
            cost, margins = design(**{n: suggest(trial, n, k) for n, k in parameters.items()})
        except RuntimeError:
            cost, margins = failure
        for name, margin in margins.items():
            trial.set_constraint(name, margin)
        study.tell(trial, cost)
        yield cost if max(margins.values(), default=0) <= 0 else np.inf


def tpe(design, parameters, budgets, seed, folder):
    path = folder / f"{design.__name__}-{max(budgets)}-{seed}.json"
    if not path.exists():
        path.write_text(json.dumps(list(tpe_costs(design, parameters, max(budgets), seed))))
    costs = json.loads(path.read_text())
    return [min(costs[:calls]) for calls in budgets]


def ours(design, parameters, calls, seed):
    def simulate(p):
        return design(**{n: v.item() if isinstance(v, np.ndarray) else v for n, v in p.items()})

    result = hde.minimize(
        hde.External(simulate, on_error="skip"),
        parameters,
        has_aux=True,
        constraints=dict.fromkeys(margin_names(design, parameters), (-np.inf, 0)),
        max_evals=calls,
        seed=seed,
    )
    return result.fun if result.success else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, nargs="+", default=[200, 600])
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--out", type=Path, default=OUT / "designs")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def row(group, design, parameters):
        seeds = range(options.runs)
        own = [[ours(design, parameters, calls, s) for calls in options.calls] for s in seeds]
        other = [tpe(design, parameters, options.calls, s, options.out) for s in seeds]
        cells = [design.__name__, group]
        for mine, theirs in zip(np.median(own, 0), np.median(other, 0), strict=True):
            cells += [f"{mine:.5g}" + " (ahead)" * bool(mine < theirs), f"{theirs:.5g}"]
        return cells

    print(machine("jax", "optuna"))
    header = [f"{name}, {calls}" for calls in options.calls for name in ("hde-jax", "TPE")]
    rows = (row(group, *each) for group in options.designs for each in DESIGNS[group].items())
    print_table(["Design", "Group", *header], rows)


if __name__ == "__main__":
    main()
