"""This module holds the report's tables."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from ilap_torch.report._runs import Run, Scenario
from ilap_torch.storage.run_folder import TOTALS

_PAIRED = [metric for metric in TOTALS if metric != "rejections"]
_DIFFERENCE_COLUMNS = ["setting", "first", "second", "metric", "rounds", "instances", "difference", "low", "high"]


def growth_exponent(run: Run) -> float:
    """Return the slope of log mean cumulative regret on log round, over the last three quarters of the run."""
    regret = run.by_round("regret").mean(axis=1).cumsum()
    regret = regret[(regret.index >= run.rounds / 4) & (regret > 0)]
    if len(regret) > 1:
        return float(np.polyfit(np.log(regret.index), np.log(regret), 1)[0])
    return np.nan


def totals(scenario: Scenario) -> pd.DataFrame:
    """Return a row for each run: cumulative figures, with their standard deviation over instances."""
    rows = []
    for run in scenario.runs:
        sums = run.metrics.groupby("instance")[list(TOTALS)].sum()
        row: dict[str, object] = {
            "setting": scenario.title,
            "run": run.label,
            "algorithm": run.algorithm,
            "folder": run.name,
        }
        row |= {"finished": run.summary is not None, "rounds": run.rounds, "instances": len(sums)}
        for metric in TOTALS:
            row |= {metric: sums[metric].mean(), f"{metric}_std": sums[metric].std()}
        rows.append(row | {"growth_exponent": growth_exponent(run)})
    return pd.DataFrame(rows)


def paired_differences(scenario: Scenario) -> pd.DataFrame:
    """Return first minus second, with Student's 95% interval, on the instances and rounds that both have played."""
    cumulative = [{metric: run.by_round(metric).cumsum() for metric in _PAIRED} for run in scenario.runs]
    rows = []
    for (first, ours), (second, theirs) in combinations(zip(scenario.runs, cumulative, strict=True), 2):
        in_both = ours["regret"].columns.intersection(theirs["regret"].columns)
        if first.world == second.world and len(in_both):
            rounds = min(first.rounds, second.rounds)
            for metric in _PAIRED:
                gaps = ours[metric].loc[rounds, in_both] - theirs[metric].loc[rounds, in_both]
                mean = gaps.mean()
                margin = stats.t.ppf(0.975, len(gaps) - 1) * gaps.sem()
                names = scenario.title, first.label, second.label, metric
                rows.append((*names, rounds, len(gaps), mean, mean - margin, mean + margin))
    return pd.DataFrame(rows, columns=_DIFFERENCE_COLUMNS)


def curves(scenario: Scenario) -> pd.DataFrame:
    """Return the mean and standard deviation over instances behind each figure."""
    frames = []
    for run in scenario.runs:
        frame = run.metrics.drop(columns="instance").groupby("round").agg(["mean", "std"])
        frame.columns = [f"{metric}_{statistic}" for metric, statistic in frame.columns]
        frames.append(pd.concat({(scenario.title, run.label): frame}, names=["setting", "run"]).reset_index())
    return pd.concat(frames)
