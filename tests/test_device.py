"""Runs ``tests/device/check_*.py`` on the stand-in for a GPU, which needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("kind", ["gpu", "mps"])
def test_on_the_stand_in(kind):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-o", "python_files=check_*.py"]
    environment = os.environ | {"FAKE_DEVICE": kind}
    run = subprocess.run([*command, "tests/device"], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
