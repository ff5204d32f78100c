"""The two experiments of Wang et al. (2014), and its seven claims as rules on their mean errors.

The paper used 12 of the 13 classical functions, and which is unknown, so a count may be met by
any 12 of them.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hde_jax.algorithms.names import named
from hde_jax.problems import catalogue, cec2008, classical
from hde_jax.studies.comparison import compare
from hde_jax.studies.study import Study
from hde_jax.studies.tables import Table

BASIC = {"rand/1": "rand1bin", "best/1": "best1bin", "BoR/1": "bor1bin"}
HETEROGENEOUS = {"sHDE": "shde", "dHDE": "dhde"}
RIVALS = {"jDE": "jde", "NSDE": "nsde", "DEGL": "degl"}
LARGE_SCALE_RIVALS = {"ODE": "ode", "MDE": "mde"}
EXPERIMENTS = ("classical", "large-scale")
_SUITES = classical.SUITE | cec2008.SUITE
Finding = tuple[bool, str]  # whether the claim holds, and the evidence
Check = Callable[[Study], Finding]


@dataclasses.dataclass(frozen=True)
class Experiment:
    name: str
    algorithms: Mapping[str, str]
    problems: tuple[str, ...]
    dim: int
    population: int
    max_evals: int
    runs: int
    orders: tuple[str, ...]
    seed: int = 0
    shifts: Path | None = None
    is_quick: bool = False

    def run(self, out: Path) -> dict[str, Study]:
        """A study for each update order. Finished cells in `out` are reused."""
        return {
            order: compare(
                {
                    label: named(name, population_size=self.population, updating=order)
                    for label, name in self.algorithms.items()
                },
                [catalogue.get(name, self.dim, shifts=self.shifts) for name in self.problems],
                self.runs,
                max_evals=self.max_evals,
                seed=self.seed,
                folder=out / f"{self.name}-{order}",
            )
            for order in self.orders
        }

    def describe(self) -> str:
        runs = "1 run" if self.runs == 1 else f"{self.runs} runs"
        text = (
            f"D = {self.dim}, population {self.population}, {self.max_evals:,} evaluations, "
            f"{runs}, seed {self.seed}, float64, {' and '.join(self.orders)} updating."
        )
        if self.problems != catalogue.CEC2008:
            return text
        origin = "the organisers' files" if self.shifts else "seeded, not the organisers'"
        return f"{text} Shift vectors: {origin}."

    def problem_table(self) -> Table:
        rows: list[list[str | int]] = []
        for name in self.problems:
            entry = _SUITES[name]
            kind = "unimodal" if entry.unimodal else "multimodal"
            rows.append([name, kind, self.dim, f"[-{entry.limit}, {entry.limit}]", 0])
        header = ["Problem", "Kind", "D", "Range of each coordinate", "Minimum"]
        return Table(f"The {self.name} problems", header, rows)


Results = Sequence[tuple[Experiment, Mapping[str, Study]]]  # with a study for each update order


def experiment(
    name: str, quick: bool = False, dim: int | None = None, **changes: Any
) -> Experiment:
    """The experiment at the settings assumed for the paper, whose text has lost them, or small.

    Those of the `changes` that are not None replace its settings.
    """
    if name == "classical":
        algorithms, problems = BASIC | RIVALS | HETEROGENEOUS, catalogue.CLASSICAL
        dim = dim or (10 if quick else 25)
        population, max_evals = 10 * dim, 500_000
    else:
        algorithms, problems = LARGE_SCALE_RIVALS | HETEROGENEOUS, catalogue.CEC2008
        dim = dim or (50 if quick else 500)
        population, max_evals = max(dim, 10), 5000 * dim
    orders = ("deferred", "immediate") if name == "classical" and not quick else ("deferred",)
    planned = Experiment(
        name=name,
        algorithms=algorithms,
        problems=problems,
        dim=dim,
        population=population,
        max_evals=200 * population if quick else max_evals,
        runs=6 if quick else 30,
        orders=orders,
        is_quick=quick,
    )
    return dataclasses.replace(planned, **{k: v for k, v in changes.items() if v is not None})


class Claim(NamedTuple):
    text: str
    rule: str
    experiment: str
    check: Check


CLAIMS: list[Claim] = []  # numbered in the order of their definitions


def _claim(text: str, rule: str, experiment: str = "classical") -> Callable[[Check], Check]:
    def register(check: Check) -> Check:
        CLAIMS.append(Claim(text, rule, experiment, check))
        return check

    return register


def _means(study: Study, labels: Iterable[str]) -> np.ndarray:
    return study.select(algorithms=list(labels)).mean_errors.T


def _ranks_text(ranks: Mapping[str, float]) -> str:
    return ", ".join(f"{label} {rank:.2f}" for label, rank in ranks.items())


@_claim(
    "sHDE and dHDE beat the three basic schemes on most problems",
    rule="each is no worse than all three, and better than one, on over half of the problems",
)
def _hde_beats_basic(study: Study) -> Finding:
    basic, counts = _means(study, BASIC), {}
    for label, ours in zip(HETEROGENEOUS, _means(study, HETEROGENEOUS), strict=True):
        counts[label] = int(((ours <= basic).all(axis=0) & (ours < basic).any(axis=0)).sum())
    evidence = ", ".join(f"{label} on {count}" for label, count in counts.items())
    total = len(study.problems)
    return min(counts.values()) > total / 2, f"{evidence} of {total} problems"


@_claim(
    "best/1 is the best on unimodal problems and the worst on multimodal ones",
    rule="by average rank among the basic schemes, sHDE and dHDE",
)
def _best1_is_extreme(study: Study) -> Finding:
    def ranks(unimodal: bool) -> dict[str, float]:
        problems = [name for name in study.problems if _SUITES[name].unimodal == unimodal]
        return study.select(algorithms=[*BASIC, *HETEROGENEOUS], problems=problems).average_ranks

    easy, hard = ranks(True), ranks(False)
    holds = easy["best/1"] == min(easy.values()) and hard["best/1"] == max(hard.values())
    return holds, f"unimodal ranks: {_ranks_text(easy)}; multimodal ranks: {_ranks_text(hard)}"


@_claim("BoR/1 is the best basic scheme", rule="by average rank")
def _bor_leads_basic(study: Study) -> Finding:
    ranks = study.select(algorithms=list(BASIC)).average_ranks
    leads = all(ranks["BoR/1"] < ranks[other] for other in ("rand/1", "best/1"))
    return leads, f"ranks: {_ranks_text(ranks)}"


@_claim(
    "sHDE beats dHDE on 3 problems, loses on 5, and both solve the other 4",
    rule="these counts are reached when one of the 13 problems is left out",
)
def _static_against_dynamic(study: Study) -> Finding:
    static, dynamic = _means(study, HETEROGENEOUS)
    wins, losses = (static < dynamic).sum(), (static > dynamic).sum()
    solved = ((static == 0) & (dynamic == 0)).sum()
    evidence = f"sHDE wins {wins}, loses {losses}, both solve {solved}"
    return bool(wins >= 3 and losses >= 5 and solved >= 4), evidence


@_claim(
    "dHDE beats jDE and NSDE on all problems but one, and DEGL on 9 of 12",
    rule="of 13, at most 2 losses to jDE and NSDE and 4 to DEGL, and more wins than losses",
)
def _dhde_beats_rivals(study: Study) -> Finding:
    ours, rivals = _means(study, ["dHDE"]), _means(study, RIVALS)
    wins, losses = (ours < rivals).sum(axis=1), (ours > rivals).sum(axis=1)
    scores = zip(RIVALS, wins, len(study.problems) - wins - losses, losses, strict=True)
    evidence = "dHDE's wins/ties/losses against " + ", ".join(
        "{} {}/{}/{}".format(*score) for score in scores
    )
    return bool(((losses <= [2, 2, 4]) & (wins > losses)).all()), evidence


@_claim("The Friedman order is dHDE, sHDE, DEGL, jDE, NSDE", rule="exactly this order")
def _friedman_order(study: Study) -> Finding:
    claimed = ["dHDE", "sHDE", "DEGL", "jDE", "NSDE"]
    ranks = study.select(algorithms=claimed).average_ranks
    is_in_order = bool((np.diff([ranks[label] for label in claimed]) > 0).all())
    return is_in_order, f"ranks: {_ranks_text(ranks)}"


@_claim(
    "On CEC 2008, sHDE and dHDE beat ODE and MDE on 4 of 6",
    rule="both beat both on at least 4",
    experiment="large-scale",
)
def _hde_wins_at_scale(study: Study) -> Finding:
    ours, rivals = _means(study, HETEROGENEOUS), _means(study, LARGE_SCALE_RIVALS)
    static, dynamic = ours < rivals.min(axis=0)
    both = int((static & dynamic).sum())
    return both >= 4, f"both on {both} of {len(static)} (sHDE {static.sum()}, dHDE {dynamic.sum()})"


def claim_table(results: Results) -> Table:
    """A row for each claim and update order. A quick run is too small for a verdict."""
    judges = not any(experiment.is_quick for experiment, _ in results)
    studies = {experiment.name: by_order for experiment, by_order in results}
    rows: list[list[str | int]] = []
    for number, claim in enumerate(CLAIMS, start=1):
        text = f"{claim.text}. Rule: {claim.rule}." if judges else f"{claim.text}."
        for order, study in studies.get(claim.experiment, {}).items():
            holds, evidence = claim.check(study)
            verdict = ["holds" if holds else "does not hold"] if judges else []
            rows.append([number, text, order, *verdict, evidence])
            text = ""
    header = ["No.", "Claim", "Updating", *(["Verdict"] if judges else []), "Found"]
    return Table("The paper's claims, and what the mean errors show", header, rows)
