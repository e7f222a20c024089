"""Models that write to themselves as they run."""

import time
from collections import OrderedDict, defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from tests.model.toys import assert_same, calibrated, loader, regression


class Tapped(nn.Module):
    """Passes its features from a hook to its head through a dict, as feature extractors do."""

    def __init__(self):
        super().__init__()
        self.body, self.head, self.features, self.sizes = nn.Linear(4, 8), nn.Linear(8, 1), {}, []
        self.body.register_forward_hook(self.keep)

    def keep(self, _, __, output):
        self.features["z"] = output

    def forward(self, x):
        self.body(x)
        self.sizes.append(len(x))
        time.sleep(0.01)  # long enough for another request to get here
        return self.head(self.features["z"])


@pytest.mark.parametrize("kind", [dict, OrderedDict, defaultdict])
def test_requests_do_not_meet_in_a_dict_and_a_list_still_gets_its_entries(kind):
    (_, x, y), model = regression(), Tapped()
    model.features = kind()
    model, requests = calibrated(model, loader(x, y)), [x[:2], x[2:5]]
    expected, sizes = [model.predict_set(each) for each in requests], model.sizes
    sizes.clear()
    with ThreadPoolExecutor(2) as pool:
        for found, alone in zip(pool.map(model.predict_set, requests), expected, strict=True):
            assert_same(found, alone, tolerance=0)
    assert model.sizes is sizes
    assert sorted(sizes) == [2, 3]


def test_a_dict_that_a_closure_writes_to_is_the_one_that_is_read():
    class Closed(Tapped):
        def __init__(self):
            super().__init__()
            features = self.features
            self.body._forward_hooks.clear()
            self.body.register_forward_hook(lambda _, __, output: features.update(z=output))

    (_, x, y), model = regression(), Closed()
    model(x[:64])
    torch.testing.assert_close(calibrated(model, loader(x, y)).predict_set(x[64:128]).prediction, model(x[64:128]))


def test_a_model_that_installs_its_hooks_on_first_use_still_does():
    class Lazy(nn.Sequential):
        is_hooked = False

        def forward(self, x):
            if not self.is_hooked:
                self[0].register_forward_hook(lambda _, __, output: 2 * output)
                self.is_hooked = True
            return super().forward(x)

    net, x, y = regression()
    expected = net[1:](2 * net[0](x))
    model = calibrated(Lazy(*net), loader(x, y))
    for _ in range(2):
        torch.testing.assert_close(model.predict_set(x).prediction, expected)
    for _ in range(2):
        torch.testing.assert_close(model(x), expected)
        torch.testing.assert_close(model.predict_set(x).prediction, expected)


def test_a_buffer_that_forward_writes_to_is_left_by_calibration_and_written_by_a_request():
    class Observed(nn.Linear):
        def forward(self, x):
            self.largest.copy_(self.largest.maximum(x.abs().max()))
            return super().forward(x)

    model, (_, x, y) = Observed(4, 1), regression()
    model.register_buffer("largest", torch.tensor(0.0))
    calibrated(model, loader(x, y))
    assert model.largest == 0
    assert_same(model.predict_set(x), model.predict_set(x), tolerance=0)
    assert model.largest == x.abs().max()
