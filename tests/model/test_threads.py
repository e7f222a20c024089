"""predict_set beside other threads gives the serial answer, and they see nothing of it."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from tests.model.toys import assert_same, calibrated, loader, regression


def in_another_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


class Interleaved(nn.Module):
    """Runs ``meanwhile`` in another thread, between its head and its return."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
        self.meanwhile = []

    def forward(self, x):
        output = self.net(x)
        if self.meanwhile and threading.current_thread() is threading.main_thread():
            in_another_thread(self.meanwhile[0])
        return output


@pytest.fixture
def served():
    model, (_, x, y) = Interleaved(), regression()
    return calibrated(model, loader(x, y)), x


def test_another_request_in_the_middle_of_this_one(served):
    model, x = served
    alone, others = model.predict_set(x[:50]), []
    model.meanwhile.append(lambda: others.append(model.predict_set(x[50:100])))
    assert_same(model.predict_set(x[:50]), alone, tolerance=0)
    model.meanwhile.clear()
    assert_same(others[0], model.predict_set(x[50:100]), tolerance=0)


def test_another_thread_finds_the_model_and_the_process_as_they_were(served):
    model, x = served
    model.eval()
    seen, state, modules = [], copy.deepcopy(model.state_dict()), list(model.modules())

    def look():
        stance = torch._dynamo.eval_frame._stance.stance
        seen.append((any(each.training for each in modules), stance, torch.get_default_dtype()))

    torch.compile(lambda value: value + 1, backend="eager")(x)
    model.meanwhile.append(look)
    model.predict_set(x)
    assert set(seen) == {(False, "default", torch.float32)}
    assert not any(each._forward_hooks or each._forward_pre_hooks for each in modules)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)


def test_many_requests_on_a_model_left_in_train_mode(served):
    model, x = served
    requests = list(x.split(5))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(copy.deepcopy(model).predict_set, requests))
    model.eval()
    for result, request in zip(found, requests, strict=True):
        assert_same(result, model.predict_set(request), tolerance=0)


class Indirect(nn.Module):
    """Reaches its layers through everything but its attributes."""

    def __init__(self):
        super().__init__()
        self.first, self.drop, self.head = nn.Linear(4, 8), nn.Dropout(), nn.Linear(8, 1)
        self.stages, self.finish = [self.first, self.drop], lambda hidden: self.head(self.drop(hidden))
        self.drop.register_forward_hook(self.keep)

    def keep(self, module, args, output):
        self.kept = output

    def forward(self, x):
        self.stages[1](self.stages[0](x))
        return self.finish(self.kept)


REGISTRY = {}


class Registered(Indirect):
    def forward(self, x):
        return self.head(REGISTRY["model"].drop(self.first(x)))


class Hooked(Indirect):
    def keep(self, module, args, output):
        REGISTRY["model"].kept = output

    def forward(self, x):
        self.drop(self.first(x))
        return self.head(self.kept)


@pytest.mark.parametrize("kind", [Indirect, Registered, Hooked])
def test_a_model_in_train_mode_that_reaches_its_layers_by_other_ways(kind):
    model, (_, x, y) = REGISTRY.setdefault("model", kind()), regression()
    try:
        result = calibrated(model, loader(x, y)).predict_set(x[:9])
    finally:
        REGISTRY.clear()
    torch.testing.assert_close(result.prediction, model.head(model.first(x[:9])))
    assert all(each.training for each in model.modules())


def test_an_embedding_from_what_forward_left_on_the_model():
    model, (_, x, y) = Indirect(), regression()
    result = calibrated(model, loader(x, y), embed=lambda *_: model.kept).predict_set(x[:9])
    torch.testing.assert_close(result.latent.float(), model.first(x[:9]))


class Merging(nn.Linear):
    """Adds its adapter to its weight in eval mode, and takes it out again to train."""

    merged = False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += -1 if mode else 1
            self.merged = not mode
        return super().train(mode)


def test_what_eval_writes_to_the_weights_is_undone():
    model, (_, x, y) = Merging(4, 1), regression()
    weight = model.weight.clone()
    result = calibrated(model, loader(x, y + x.sum(1, keepdim=True))).predict_set(x)
    assert torch.equal(model.weight, weight)
    torch.testing.assert_close(result.prediction, model.eval()(x))


class CompiledMethod(Interleaved):
    @torch.compile(backend="eager")
    def forward(self, x):
        return self.net(x)


@pytest.mark.parametrize("how", ["method", "in place", "child", "caller"])
def test_each_way_of_compiling(how):
    model, (_, x, y) = (CompiledMethod if how == "method" else Interleaved)().eval(), regression()
    plain = Interleaved()
    plain.load_state_dict(model.state_dict())
    if how == "in place":
        model.compile(backend="eager")
    model.net = torch.compile(model.net, backend="eager") if how == "child" else model.net
    model(x)
    predict = calibrated(model, loader(x, y)).predict_set
    predict = torch.compile(lambda rows: model.predict_set(rows + 0), backend="eager") if how == "caller" else predict
    assert_same(predict(x), calibrated(plain, loader(x, y)).predict_set(x))
