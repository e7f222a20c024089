"""Programs whose models keep state, and programs that change a model after it is calibrated."""

import functools
import time

import numpy as np
import torch
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.nn.utils import parametrizations, prune

from torch_speedcp import ConformalHead

from .common import (
    HELD_OUT_ROWS,
    TEST_ROWS,
    Network,
    assert_good_intervals,
    assert_good_label_sets,
    assert_noticed,
    assert_same_intervals,
    assert_serves_its_own_targets,
    assert_stale,
    calibrated,
    loader,
    mlp,
    noisy,
    reloaded,
    sampled_labels,
)


def test_a_model_that_counts_and_times_its_requests():
    class Monitored(Network):
        def __init__(self):
            super().__init__()
            self.statistics = {"requests": 0, "seconds": 0.0}
            self.history = []

        def forward(self, x):
            start = time.perf_counter()
            output = self.net(x)
            self.history.append(output.detach())
            self.statistics["requests"] += 1
            self.statistics["seconds"] += time.perf_counter() - start
            return output

    model = calibrated(Monitored())
    for served in (model, reloaded(model, Monitored())):
        served.history.clear()
        served.statistics["requests"] = 0
        for _ in range(3):
            served.predict_set(torch.randn(2, 4))
        assert len(served.history) == 3
        assert served.statistics["requests"] == 3
        assert_serves_its_own_targets(served)


class Streaming(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(4, 8)
        self.head = nn.Linear(8, 1)
        self.state = None

    def forward(self, x):
        self.state = self.cell(x, self.state).detach()
        return self.head(self.state)


def test_a_recurrent_model_carries_its_state_between_requests():
    model = Streaming()
    twin = Streaming()
    twin.load_state_dict(model.state_dict())
    ConformalHead([(x, noisy(twin(x))) for x in torch.randn(5, 100, 4)]).calibrate(model)

    for _ in range(2):
        model.state = None
        twin.state = None
        for x in torch.randn(3, 10, 4):
            torch.testing.assert_close(model.predict_set(x).prediction.float(), twin(x))
        torch.testing.assert_close(model.state, twin.state)


def test_a_table_of_positions_grows_with_the_longest_input():
    class Positional(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp()
            self.longest = 0
            self.register_buffer("table", torch.empty(0, 1), persistent=False)

        def forward(self, x):
            length = x.shape[1]
            if length > self.longest:
                self.longest = length
                self.table = torch.arange(length).sin()[:, None]
            return self.net((x + self.table[:length]).mean(1))

    model = Positional()
    x = torch.randn(HELD_OUT_ROWS, 5, 4)
    ConformalHead(loader(x, noisy(model(x)))).calibrate(model)
    model(torch.randn(1, 9, 4))
    x = torch.randn(TEST_ROWS, 5, 4)
    for served in (model, reloaded(model, Positional())):
        served.predict_set(torch.randn(1, 12, 4))
        assert_good_intervals(served.predict_set(x), noisy(model(x)))


def test_a_cached_property_is_filled_by_the_first_request_after_loading():
    class Cached(Network):
        @functools.cached_property
        def frequencies(self):
            return torch.linspace(1, 2, 4)

        def forward(self, x):
            return self.net(x * self.frequencies)

    model = calibrated(Cached())
    assert_same_intervals(model, reloaded(model, Cached()))


def test_monte_carlo_dropout_inside_forward():
    class MonteCarlo(Network):
        def __init__(self):
            super().__init__()
            self.description = "first draft"

        def forward(self, x):
            hidden = self.net[:2](x)
            draws = [self.net[2](nn.functional.dropout(hidden, 0.1, training=True)) for _ in range(5)]
            return torch.stack(draws).mean(0)

    model = calibrated(MonteCarlo())
    model.description = "released"
    assert_serves_its_own_targets(model)
    assert_serves_its_own_targets(reloaded(model, MonteCarlo()))


def test_dropout_is_switched_on_by_hand_for_a_comparison():
    model = calibrated(nn.Sequential(mlp(16), nn.Dropout(0.5), nn.Linear(16, 1)).eval())
    x = torch.randn(10, 4)
    expected = model(x)
    model[1].train()
    torch.testing.assert_close(model.predict_set(x).prediction.float(), expected)
    assert model[1].training
    assert not model.training


def test_temperature_scaling_after_calibration_is_noticed():
    class Tempered(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp(3)
            self.temperature = 0.1

        def forward(self, x):
            return self.net(x) / self.temperature

    model = Tempered()
    x = torch.randn(HELD_OUT_ROWS, 4)
    head = ConformalHead(loader(x, sampled_labels(model(x))))
    head.calibrate(model)
    x = torch.randn(TEST_ROWS, 4)
    labels = sampled_labels(model(x))

    model.temperature = np.float64(0.15)
    assert_stale(model)
    assert model.temperature == 0.15
    head.calibrate(model)
    assert_good_label_sets(model.predict_set(x), labels, largest=2.4)


def test_switching_an_adapter_is_noticed_and_switching_back_serves():
    class Adapted(Network):
        def __init__(self):
            super().__init__()
            self.adapters = nn.ModuleDict({"legal": nn.Linear(4, 4), "medical": nn.Linear(4, 4)})
            self.active = ["legal"]

        def forward(self, x):
            for name in self.active:
                x = x + self.adapters[name](x)
            return self.net(x)

    model = calibrated(Adapted())
    model.active = ["medical"]
    assert_stale(model)
    model.active = ["legal"]
    assert_serves_its_own_targets(model)
    model.active.append("medical")
    assert_stale(model)


def test_a_refitted_scikit_learn_scaler_is_noticed():
    class Scaled(Network):
        def __init__(self):
            super().__init__()
            self.scaler = StandardScaler().fit(torch.randn(50, 4).numpy())

        def forward(self, x):
            return self.net(torch.from_numpy(self.scaler.transform(x.numpy())))

    model = calibrated(Scaled())
    assert_serves_its_own_targets(model)
    model.scaler.fit(3 + 2 * torch.randn(50, 4).numpy())
    assert_stale(model)


def test_a_replaced_activation_is_noticed():
    model = calibrated(mlp())
    model[1] = nn.ReLU(inplace=True)
    assert_serves_its_own_targets(model)
    model[1] = nn.GELU()
    assert_stale(model)


def test_pruning_is_noticed_and_making_it_permanent_can_be_calibrated():
    model = calibrated(mlp())
    prune.l1_unstructured(model[0], "weight", amount=0.5)
    assert_stale(model)
    assert_serves_its_own_targets(calibrated(model))
    prune.remove(model[0], "weight")
    assert_serves_its_own_targets(calibrated(model))


def test_a_quantised_copy_needs_its_own_calibration():
    model = calibrated(mlp())
    quantised = torch.ao.quantization.quantize_dynamic(model, {nn.Linear})
    assert_stale(quantised)
    assert_serves_its_own_targets(calibrated(quantised))
    assert_serves_its_own_targets(model)


def test_spectral_and_weight_normalisation():
    def network():
        first = nn.utils.spectral_norm(nn.Linear(4, 16))
        return nn.Sequential(first, nn.Tanh(), parametrizations.weight_norm(nn.Linear(16, 1)))

    model = calibrated(network())
    assert_same_intervals(model, reloaded(model, network()))
    assert_serves_its_own_targets(model.eval())


def test_a_hook_collects_activations_once_for_each_request():
    model = calibrated(mlp())
    activations = []
    handle = model[1].register_forward_hook(lambda module, inputs, output: activations.append(output))
    for n_rows in (3, 5, 7):
        model.predict_set(torch.randn(n_rows, 4))
    assert [len(activation) for activation in activations] == [3, 5, 7]
    handle.remove()
    assert_serves_its_own_targets(model)


def test_a_hook_that_ablates_units_is_noticed():
    model = calibrated(mlp())
    with model[1].register_forward_hook(lambda module, inputs, output: output * (torch.arange(16) < 8)):
        assert_stale(model)
    assert_serves_its_own_targets(model)


def test_notes_and_a_threshold_that_forward_never_reads():
    model = Network()
    model.threshold = 0.5
    model.version = "v1"
    calibrated(model)
    model.threshold = 0.7
    model.version = "v2"
    model.class_names = ["low", "high"]
    for x in torch.randn(5, 1, 4):
        model.predict_set(x)
    assert_serves_its_own_targets(model)


def test_forces_are_gradients_taken_inside_forward():
    class Forces(Network):
        def forward(self, positions):
            with torch.enable_grad():
                positions = positions.detach().requires_grad_()
                return -torch.autograd.grad(self.net(positions).sum(), positions)[0]

    assert_serves_its_own_targets(calibrated(Forces()))


def test_an_ensemble_in_a_plain_list():
    class Ensemble(nn.Module):
        def __init__(self, members):
            super().__init__()
            self.members = members
            self.mixing = nn.Parameter(torch.zeros(1))

        def forward(self, x):
            return self.mixing + torch.stack([member(x) for member in self.members]).mean(0)

    model = calibrated(Ensemble([mlp(), mlp()]))
    assert_serves_its_own_targets(model)
    model.members[0].load_state_dict(mlp().state_dict())
    assert_noticed(model)
