"""Each script runs to its table and figure, on little data."""

import importlib
import re

import pytest
import torch

from tests.examples import made_data
from tests.simulation import assert_mean

BRIEF = ["--epochs", "1", "--splits", "2"]
SMALL_SIMULATION = ["--runs", "2", "--epochs", "1", "--n-calibration", "150", "--sizes", "100", "--n-words", "60"]


@pytest.fixture
def run(monkeypatch):
    def script(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        importlib.import_module(name).main()

    return script


def table(folder, name):
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    rows = [line.strip("| ").split(" | ") for line in (folder / f"{name}.md").read_text().splitlines()[2:]]
    return {row[0]: [float(re.match(r"[\d.]+", cell)[0]) for cell in row[1:]] for row in rows}


@pytest.mark.parametrize(
    ("script", "name", "options"),
    [
        ("molecules", "esol", BRIEF),
        ("brain_mri", "brain_mri", BRIEF),
        ("cora", "cora", BRIEF),
        ("crime", "crime", BRIEF),
        ("arxiv", "arxiv", BRIEF[2:]),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")
def test_an_experiment_compares_every_method(script, name, options, run, tmp_path):
    run(script, "--data", getattr(made_data, name)(tmp_path), "--output", tmp_path / "out", *options)
    rows = table(tmp_path / "out", name)
    assert {"SpeedCP, learned", "SpeedCP", "SplitCP", "Normalised split", "RLCP", "PCP"} <= set(rows)
    assert ("Tempered APS" if script in ("brain_mri", "cora") else "Binned tails") in rows
    # Two splits of 60 or more rows each way give a standard error under 0.04.
    assert all(coverage > 0.9 - 4 * 0.04 and worst <= coverage + 0.05 for coverage, worst, *_ in rows.values())


@pytest.mark.parametrize(
    ("study", "predictor", "n_rows"),
    [("methods", "neural", 8), ("kernels", "linear", 3), ("size", "linear", 1), ("elbow", "linear", 6)],
)
def test_the_studies_of_the_simulation(study, predictor, n_rows, run, tmp_path):
    run("admixture", "--study", study, "--predictors", predictor, "--output", tmp_path, *SMALL_SIMULATION)
    assert len(table(tmp_path, f"admixture_{study}_{predictor}")) == n_rows


def test_the_quickstart_covers_the_poor_scans(run, capsys, tmp_path):
    run("quickstart", "--output", tmp_path)
    lines = capsys.readouterr().out.splitlines()[-5:-1]
    ours, exact, aps, split = ([float(cell) for cell in line.split()[-5:]] for line in lines)
    # 210 poor scans calibrate and 497 images test, which makes a standard error of 0.025.
    assert ours[2] == pytest.approx(0.9, abs=3 * 0.025)
    assert exact[0] == pytest.approx(0.9, abs=3 * 0.018)  # of all 630 rows
    assert exact[2] > max(aps[2], split[2])
    assert (tmp_path / "quickstart.png").read_bytes().startswith(b"\x89PNG")


def test_the_segmentation_finds_the_lesions(run, capsys, tmp_path):
    run("segmentation", "--epochs", 2, "--output", tmp_path)
    with_recall, without = (float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()[-3:-1])
    # A scan's recall has a standard deviation of up to 0.3. 100 scans calibrate, and 200 test.
    assert with_recall > max(without, 0.9 - 3 * 0.037)
    assert (tmp_path / "segmentation.png").read_bytes().startswith(b"\x89PNG")


def test_the_forecasts_stay_calibrated(run, capsys, tmp_path):
    run("forecasting", "--epochs", 2, "--days", 60, "--output", tmp_path)
    frozen, _, updated = (float(line.split()[-5]) for line in capsys.readouterr().out.splitlines()[-4:-1])
    assert abs(updated - 0.9) < min(abs(frozen - 0.9), 3 * 0.012)  # of 720 forecasts
    assert (tmp_path / "forecasting.png").read_bytes().startswith(b"\x89PNG")


def test_the_rivals_cover():
    rivals, runs = importlib.import_module("rivals"), []
    for seed in range(100):
        torch.manual_seed(seed)
        logits = 2 * torch.randn(795, 4)
        labels, output = torch.distributions.Categorical(logits=logits / 2).sample(), logits[:, 0]
        target = output + output.exp() * torch.rand(795)
        # 99 rows to a bin, and 349 after the temperature's, make each rank a whole number.
        lower, upper = rivals.binned_tails(output[:495], target[:495], output[495:], 0.1)
        mask = rivals.tempered_aps(logits[:499], labels[:499], logits[499:], 0.1)
        within = (lower <= target[495:]) & (target[495:] <= upper)
        runs.append([within.double().mean(), mask[torch.arange(296), labels[499:]].double().mean()])
    assert_mean(runs, [0.9, 0.9], resolution=0.01)


@pytest.mark.parametrize("script", ["admixture", "arxiv", "brain_mri", "cora", "crime", "molecules", "quickstart"])
def test_help_says_where_the_data_comes_from(script, run, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(script, "--help")
    assert re.search("https://|needs no data|come with scikit-learn", capsys.readouterr().out)
