import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

from ilap_torch.report._figures import figures
from ilap_torch.report._runs import Run, load_scenarios
from ilap_torch.report._statistics import growth_exponent, paired_differences
from tests.support import TINY

HOSTILE = "=<script>$\\x$"


def test_the_report(ilap):
    ilap("run", "-m", *TINY, "instances=3", "algorithm=cx_ilap,cucb,lr_rwe,cx_rwe", "out=runs")
    renamed = yaml.safe_load(Path("runs/2-lr_rwe/config.yaml").read_text())
    renamed["algorithm"]["name"] = HOSTILE
    Path("runs/2-lr_rwe/config.yaml").write_text(yaml.safe_dump(renamed))
    Path("runs/2-lr_rwe/summary.json").unlink()
    Path("runs/2-lr_rwe/metrics.csv").write_bytes(Path("runs/2-lr_rwe/metrics.csv").read_bytes()[:-30])
    Path("runs/3-cx_rwe/metrics.csv").write_text("nonsense\n")

    result = ilap("report", "runs", "--out", "out")
    page = Path(result.out.strip()).read_text()
    assert len(list(Path("out").glob("*.png"))) == len(list(Path("out").glob("*.pdf"))) == page.count("<img") == 9
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<script" not in page
    assert "(unfinished: 5 of 6 rounds)" in page
    assert "3-cx_rwe/metrics.csv is damaged" in page
    assert pd.read_csv("out/totals.csv").algorithm.tolist() == ["cx_ilap", "cucb", f"'{HOSTILE}"]

    first, second = (
        pd.read_csv(f"runs/{run}/metrics.csv").groupby("instance").regret.sum() for run in ("0-cx_ilap", "1-cucb")
    )
    row = pd.read_csv("out/differences.csv").query("first == 'cx_ilap' and second == 'cucb' and metric == 'regret'")
    expected = [(first - second).mean(), *stats.ttest_rel(first, second).confidence_interval()]
    assert row[["difference", "low", "high"]].to_numpy()[0] == pytest.approx(expected)


def test_settings_legends_colours_and_the_bound(ilap):
    ilap("run", "-m", *TINY, "algorithm.radius=practical,theory", "out=runs/radius")
    ilap("run", *TINY, "algorithm=cucb", "out=runs/z")
    ilap("run", "-m", *TINY, "market=dynamic", "noise=0.1,0.3", "out=runs/noise")
    (dynamic, static), skipped = load_scenarios(Path("runs"))
    assert (static.title, skipped) == ("synthetic, static, 12 x 8", [])
    assert [run.label for run in dynamic.runs] == ["cx_ilap noise=0.1", "cx_ilap noise=0.3"]
    assert [run.label for run in static.runs] == ["cx_ilap radius=practical", "cx_ilap radius=theory", "cucb"]

    drawn = {name: figure.axes[0].lines for name, _, figure in figures(static)}
    assert [line.get_label().endswith("bound") for line in drawn["regret_log"]] == [False, False, True, False]
    assert drawn["welfare"][-1].get_linestyle() == "--"
    assert drawn["welfare"][0].get_color() == next(figures(dynamic))[2].axes[0].lines[1].get_color()


def test_the_growth_exponent_of_a_square_root():
    rounds = np.arange(1, 101)
    metrics = pd.DataFrame({"round": rounds, "instance": 0, "regret": np.diff(3 * np.sqrt(rounds), prepend=0)})
    assert growth_exponent(Run("", {}, metrics, None, None)) == pytest.approx(0.5)


def test_no_runs(ilap):
    assert "no runs" in ilap("report", ".", fails=True).err


@pytest.mark.slow
def test_a_lone_run_beside_a_sweep(ilap):
    ilap("run", *TINY, "instances=1", "out=runs/lone")
    assert Path(ilap("report", "runs").out.strip()).exists()
    assert pd.read_csv("runs/report/differences.csv").empty

    ilap("run", "-m", *TINY, "market=dynamic", "algorithm=cx_ilap,cucb", "out=runs/sweep")
    ilap("report", "runs")
    totals = pd.read_csv("runs/report/totals.csv").set_index("folder").regret
    differences = pd.read_csv("runs/report/differences.csv").set_index("metric").difference
    assert totals["lone"] == pytest.approx(pd.read_csv("runs/lone/metrics.csv").regret.sum())
    assert differences["regret"] == pytest.approx(totals["sweep/0-cx_ilap"] - totals["sweep/1-cucb"])


def test_seeds_are_pooled_and_paired(ilap):
    ilap("run", "-m", *TINY, "algorithm=cx_ilap,cucb", "seed=0,1", "out=runs")
    ilap("report", "runs")
    first, second = (
        pd.concat(pd.read_csv(file).groupby("instance").regret.sum() for file in sorted(Path().glob(pattern)))
        for pattern in ("runs/*-cx_ilap/metrics.csv", "runs/*-cucb/metrics.csv")
    )
    totals = pd.read_csv("runs/report/totals.csv")
    assert totals[["run", "instances"]].to_numpy().tolist() == [["cx_ilap", 4], ["cucb", 4]]
    assert totals[["regret", "regret_std"]].to_numpy()[0] == pytest.approx([first.mean(), first.std()])
    [row] = pd.read_csv("runs/report/differences.csv").query("metric == 'regret'").itertuples()
    assert (row.low, row.high) == pytest.approx(stats.ttest_rel(first, second).confidence_interval())

    latex = Path("runs/report/totals.tex").read_text()
    assert rf"{{cx\_ilap}} & {first.mean():.2f} $\pm$ {first.std():.2f} & " in latex
    assert [latex.count(rule) for rule in (r"\toprule", r"\midrule", r"\bottomrule")] == [1, 1, 1]
    figures = [file.read_bytes() for file in Path("runs/report").glob("*.pdf")]
    assert all(b"/FontFile2" in figure and b"/Type3" not in figure for figure in figures) and figures


def test_a_repeated_seed_a_shorter_run_and_another_part_stay_apart(ilap):
    settings = {
        "a": "seed=0",
        "b": "seed=1",
        "c": "seed=0",
        "d": "seed=2 rounds=3",
        "e": "seed=1 +algorithm.explorer._target_=ilap_torch.policies.Greedy",
    }
    for name, each in settings.items():
        ilap("run", *TINY, "algorithm=cucb", *each.split(), f"out=runs/{name}")
    [setting], _ = load_scenarios(Path("runs"))
    assert [run.name for run in setting.runs] == ["a + b", "c", "d", "e"]
    labels = ["cucb seed=0,1", "cucb seed=0", "cucb seed=2", "cucb seed=1 explorer=Greedy"]
    assert [run.label for run in setting.runs] == labels
    pairs = paired_differences(setting).query("metric == 'regret'")[["second", "instances"]]
    assert pairs.to_numpy().tolist() == [[labels[1], 2], [labels[3], 2]]
