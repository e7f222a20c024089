import os

import numpy as np
import pytest

os.environ["HF_HUB_OFFLINE"] = "1"  # every model here is built from a configuration


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.random.seed(0)
