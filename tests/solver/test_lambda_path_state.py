"""What a ``LambdaPath`` shows, and what it pickles."""

import pickle
import pickletools

import pytest
import torch

from tests.solver.test_lambda_path import KINDS, traced


def test_it_shows_only_its_documented_members():
    _, path = traced(*KINDS[0])
    assert [name for name in dir(path) if name[0] != "_"] == ["coefficients", "elbow_sizes", "knots", "lam_min"]


def test_its_pickle_names_no_other_class_of_the_package():
    _, path = traced(*KINDS[1])
    stored = pickle.dumps(path, protocol=2)
    named = [argument for opcode, argument, _ in pickletools.genops(stored) if opcode.name == "GLOBAL"]
    assert [name.split()[1] for name in named if name.startswith("torch_speedcp")] == ["LambdaPath"]

    twin = pickle.loads(stored)
    assert repr(twin) == repr(path)
    for lam in (0.05, 0.7, 10 * float(path.knots[0])):
        torch.testing.assert_close(twin.coefficients(lam), path.coefficients(lam), rtol=0, atol=0)


def test_a_state_of_a_later_version_is_refused():
    _, path = traced(*KINDS[0])
    with pytest.raises(ValueError, match="upgrade torch_speedcp"):
        path.__setstate__(path.__getstate__() | {"format_version": 99})
