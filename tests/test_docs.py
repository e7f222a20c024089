"""The Python blocks of the README and of each page run in order, and the pages keep up with the public names."""

import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch

import torch_speedcp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+\.\d+"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page):
    names = {"__name__": "__docs__"}
    for number, block in enumerate(blocks(page, "python")):
        exec(compile(block, f"{page.name}, block {number + 1}", "exec"), names)


@pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning", "ignore:.*cutoffs are infinite")
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run(page)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_the_readme_shows_the_real_output(capsys):
    run(PAGES[0])
    printed, shown = capsys.readouterr().out, blocks(PAGES[0], "text")[0]
    assert re.sub(NUMBER, "", printed) == re.sub(NUMBER, "", shown)
    numbers = [[float(each) for each in re.findall(NUMBER, text)] for text in (printed, shown)]
    assert numbers[0] == pytest.approx(numbers[1], rel=2e-3)  # the last printed digit


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = "".join(page.read_text().split("```")[::2])
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("module", ["", ".baselines", ".embeddings", ".kernels", ".metrics", ".plots", ".scores"])
def test_every_public_name_is_documented(module):
    text = (ROOT / "docs" / "reference.md").read_text()
    names = importlib.import_module(f"torch_speedcp{module}").__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize(
    "name", ["ConformalLayer", "SetPredictor", "Intervals", "LabelSets", "Comparison", "UpdateReport", "SpeedCP"]
)
def test_every_member_is_in_the_reference(name):
    text = (ROOT / "docs" / "reference.md").read_text()
    public_class = getattr(torch_speedcp, name)
    members = {*dir(public_class), *getattr(public_class, "__dataclass_fields__", ())} - {*dir(torch.nn.Module)}
    assert [member for member in members if member[0] != "_" and not re.search(rf"[`.]{member}\b", text)] == []


@pytest.mark.parametrize("name", ["ConformalHead", "ConformalLayer", "SpeedCP", "load_calibration", "lambda_path"])
def test_every_option_is_in_the_reference(name):
    text = (ROOT / "docs" / "reference.md").read_text()
    options = inspect.signature(getattr(torch_speedcp, name)).parameters
    assert [option for option in options if not re.search(rf"[`( ]{option}[`=,)]", text)] == []
