"""The paper's open question: how often should a failing member change its scheme?

Runs dHDE with each patience on the 13 classical functions, at the paper's assumed settings.

    python -m experiments.paper.patience
"""

import math

import jax
import matplotlib.pyplot as plt

import hde_jax as hde
from experiments.common import IMAGES, OUT, machine
from hde_jax.problems.classical import SUITE
from hde_jax.studies.paper import experiment

PATIENCE = {"1": 1, "2": 2, "5": 5, "10": 10, "20": 20, "never": math.inf}


def main():
    jax.config.update("jax_enable_x64", True)
    paper = experiment("classical")
    dim, population, max_evals = paper.dim, paper.population, paper.max_evals
    algorithms = {k: hde.HDE(population_size=population, patience=p) for k, p in PATIENCE.items()}
    study = hde.compare(
        algorithms, hde.problems.CLASSICAL, dim=dim, max_evals=max_evals, folder=OUT / "patience"
    )
    print(machine("jax"), study, study.wilcoxon("1"), sep="\n\n")

    figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    groups = {"all 13": (True, False), "unimodal": (True,), "multimodal": (False,)}
    for label, kinds in groups.items():
        part = study.select(problems=[name for name in SUITE if SUITE[name].unimodal in kinds])
        ranks = [part.average_ranks[patience] for patience in PATIENCE]
        legend = f"{label} (Friedman p = {part.friedman_p_value:.2g})"
        axes.plot(list(PATIENCE), ranks, "o-", linewidth=len(kinds) * 1.3, label=legend)
    axes.set(
        xlabel="failures in a row before a member changes its scheme",
        ylabel="average rank (1 is best)",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(IMAGES / "patience.png", dpi=110)


if __name__ == "__main__":
    main()
