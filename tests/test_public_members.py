"""What ``dir()`` and an editor show of a public object is what the manual describes."""

import re
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

from tests.sets import made
from torch_speedcp import Calibrator, ConformalHead, ConformalLayer, SpeedCP, lambda_path
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP

DOCS = Path(__file__).parents[1] / "docs"


def scored():
    z = torch.randn(200, 2)
    return z, z[:, 0].abs() * torch.rand(200)


OBJECTS = {
    "Calibrator": lambda: Calibrator,
    "SpeedCP": lambda: SpeedCP(selection="guided", latent_groups=2).fit(*scored()),
    "SplitCP": lambda: SplitCP().fit(*scored()),
    "NormalizedSplitCP": lambda: NormalizedSplitCP().fit(*scored()),
    "RLCP": lambda: RLCP().fit(*scored()),
    "PCP": lambda: PCP().fit(*scored()),
    "LambdaPath": lambda: lambda_path(*scored(), gamma=0.5, lam_min=1.0),
    "ConformalLayer": lambda: ConformalLayer().fit(*made.numbers(200)),
    "a pooled calibrator": lambda: ConformalLayer().fit(*made.images(40, 4, 4)).calibrators[0],
}


@pytest.mark.parametrize("name", OBJECTS)
def test_only_documented_members_are_shown(name):
    shown = OBJECTS[name]()
    inherited = dir(nn.Module()) if isinstance(shown, nn.Module) else []
    members = {member for member in dir(shown) if not member.startswith("_") and member not in inherited}
    manual = (DOCS / "reference.md").read_text() + (DOCS / "baselines.md").read_text()
    # A member is documented where it opens a piece of code, follows a dot there, or is an option in a signature.
    documented = set(re.findall(r"`(?:\w+\.)?(\w+)[`(]", manual)) | set(re.findall(r"[( ](\w+)=", manual))
    assert members
    assert members - documented == set()


def test_the_callback_shows_only_its_documented_members_and_hooks():
    hooks = {*dir(Callback), "on_init_end", "on_train_begin", "on_prediction_step"}  # the last three are transformers'
    members = {member for member in dir(ConformalHead()) if not member.startswith("_")}
    assert members - hooks == {"calibrate", "compare", "predictor", "summary"}
