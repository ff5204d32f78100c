"""Rank statistics over final errors."""

import numpy as np
from scipy import stats

_SIGNIFICANT_BITS = 40


def tied(errors: np.ndarray, floor: float) -> np.ndarray:
    """Errors without rounding noise: 0 within the floor, and about 12 digits beyond it."""
    mantissa, exponent = np.frexp(np.where(np.abs(errors) <= floor, 0.0, errors))
    return np.ldexp(np.round(np.ldexp(mantissa, _SIGNIFICANT_BITS)), exponent - _SIGNIFICANT_BITS)


def average_ranks(means: np.ndarray) -> np.ndarray:
    """From [problem, algorithm]; 1 is the best."""
    return np.asarray(stats.rankdata(means, axis=1).mean(axis=0))


def friedman_p_value(means: np.ndarray) -> float:
    """With two algorithms the Friedman test is the sign test, which is exact."""
    if (means == means[:, :1]).all():
        return 1.0
    if means.shape[1] == 2:
        wins, losses = (means[:, 0] < means[:, 1]).sum(), (means[:, 0] > means[:, 1]).sum()
        return float(stats.binomtest(int(wins), int(wins + losses)).pvalue)
    return float(stats.friedmanchisquare(*stats.rankdata(means, axis=1).T).pvalue)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def verdicts(control: np.ndarray, rival: np.ndarray, alpha: float) -> np.ndarray:
    """From [problem, run]: 1 where the control wins, -1 where it loses, and otherwise 0.

    They come from Wilcoxon rank-sum tests, Holm-corrected over the problems.
    """
    p_values, leads = np.ones(len(control)), np.zeros(len(control), bool)
    for index, (ours, theirs) in enumerate(zip(control, rival, strict=True)):
        ranks = stats.rankdata(np.append(ours, theirs))  # finite, even where an error is not
        if np.ptp(ranks) > 0:
            test = stats.mannwhitneyu(ranks[: len(ours)], ranks[len(ours) :])
            p_values[index] = test.pvalue
            leads[index] = test.statistic < len(ours) * len(theirs) / 2
    return np.where(holm(p_values) <= alpha, np.where(leads, 1, -1), 0)


def win_tie_loss(control: np.ndarray, rival: np.ndarray, alpha: float) -> tuple[int, int, int]:
    found = verdicts(control, rival, alpha).tolist()
    return found.count(1), found.count(0), found.count(-1)


def critical_difference(algorithms: int, problems: int, alpha: float) -> float:
    """The least gap between average ranks that Nemenyi's test finds significant (Demšar 2006)."""
    quantile = stats.studentized_range.ppf(1 - alpha, algorithms, np.inf)
    return float(quantile * np.sqrt(algorithms * (algorithms + 1) / (12 * problems)))
