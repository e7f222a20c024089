"""Each script runs to its table and figure, on little data."""

import importlib
import re

import pytest

from tests.examples import made_data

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
    assert {"SpeedCP", "SplitCP", "Normalised split", "RLCP", "PCP"} <= set(rows)
    # Two splits of 60 or more rows each way give a standard error under 0.04.
    assert all(coverage > 0.9 - 4 * 0.04 and worst <= coverage + 0.05 for coverage, worst, *_ in rows.values())


@pytest.mark.parametrize(
    ("study", "predictor", "n_rows"),
    [("methods", "neural", 6), ("kernels", "linear", 3), ("size", "linear", 1), ("elbow", "linear", 6)],
)
def test_the_studies_of_the_simulation(study, predictor, n_rows, run, tmp_path):
    run("admixture", "--study", study, "--predictors", predictor, "--output", tmp_path, *SMALL_SIMULATION)
    assert len(table(tmp_path, f"admixture_{study}_{predictor}")) == n_rows


def test_the_quickstart_lifts_the_worst_region(run, capsys):
    run("quickstart")
    ours, split = ([float(cell) for cell in line.split()[-3:]] for line in capsys.readouterr().out.splitlines()[-2:])
    # 490 rows calibrate and 597 images test, which makes a standard error of 0.018.
    assert ours[0] == pytest.approx(0.9, abs=3 * 0.018)
    assert ours[1] > split[1]


@pytest.mark.parametrize("script", ["admixture", "arxiv", "brain_mri", "cora", "crime", "molecules", "quickstart"])
def test_help_says_where_the_data_comes_from(script, run, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(script, "--help")
    assert re.search("https://|needs no data|come with scikit-learn", capsys.readouterr().out)
