"""The embedding is the input of the last layer with weights on the way to the prediction."""

import warnings

import pytest
import torch
from torch import nn

from tests.model.toys import assert_same, calibrated, loader, regression
from torch_speedcp import ConformalHead, load_calibration, save_calibration

X, KEPT = torch.randn(90, 6, 3), torch.arange(6) < torch.randint(1, 7, (90, 1))
LAST = nn.functional.one_hot(KEPT.sum(1) - 1, 6).bool()


class PerToken(nn.Module):
    """Besides its head it has a constant side branch, and a later layer that feeds nothing."""

    def __init__(self, pool, n_outputs=1):
        super().__init__()
        self.static, self.body, self.head = nn.Linear(1, 5), nn.Linear(3, 5), nn.Linear(5, n_outputs)
        self.offset, self.auxiliary, self.pool = nn.Linear(1, 1), nn.Linear(5, 2), pool

    def tokens(self, x):
        return (self.body(x) + self.static(x.new_ones(len(x), 1))[:, None]).tanh()

    def forward(self, x, kept):
        tokens = self.tokens(x)
        output = self.pool(self.head, tokens, kept) + self.offset(x.new_ones(len(x), 1))
        self.auxiliary(tokens.mean(1))
        return output


def packed_sum(head, tokens, kept):
    return tokens.new_zeros(len(tokens), head.out_features).index_add_(0, kept.nonzero()[:, 0], head(tokens[kept]))


POOLS = {
    "the last token": (lambda head, t, kept: head(t)[range(len(t)), kept.sum(1) - 1], LAST),
    "a masked mean": (
        lambda head, t, kept: (head(t) * kept[..., None]).sum(1) / kept.sum(1, keepdim=True),
        KEPT / KEPT.sum(1, keepdim=True),
    ),
    "steps first": (lambda head, t, kept: (head(t.transpose(0, 1)) * kept.T[..., None]).sum(0), KEPT),
    "a sum over atoms": (packed_sum, KEPT),
    "a softmax after it": (
        lambda head, t, kept: packed_sum(head, t, kept).softmax(1),
        KEPT / KEPT.sum(1, keepdim=True),
    ),
}


@pytest.mark.parametrize("layer", [None, "head"])
@pytest.mark.parametrize("name", POOLS)
def test_a_head_that_runs_per_token_is_pooled_as_the_model_pools(name, layer, tmp_path):
    (pool, weights), n_outputs = POOLS[name], 3 if "softmax" in name else 1
    model, y = PerToken(pool, n_outputs), torch.randint(3, (90,)) if n_outputs > 1 else torch.randn(90)
    save_calibration(calibrated(model, loader(X, KEPT, y, batch_size=40), layer=layer), tmp_path / "c.pt")
    load_calibration(model, tmp_path / "c.pt")
    with torch.inference_mode():
        latent, single = (model.predict_set((X[:n].clone(), KEPT[:n].clone())).latent for n in (90, 1))
    torch.testing.assert_close(latent.float(), (model.tokens(X) * weights[..., None]).sum(1))
    torch.testing.assert_close(single, latent[:1], rtol=0, atol=1e-5)
    assert "input of 'head', pooled" in model.predict_set.summary()
    assert all(weight.grad is None for weight in model.parameters())
    assert torch.is_grad_enabled()


def test_rows_past_the_digits_of_half_precision_keep_their_own_atoms():
    model, x, kept = PerToken(packed_sum).bfloat16(), X.repeat(8, 1, 1), KEPT.repeat(8, 1)
    latent = calibrated(model, [(X, KEPT, torch.randn(90))]).predict_set((x, kept)).latent
    torch.testing.assert_close(latent[-90:], latent[:90], rtol=0, atol=0.05)


def test_with_no_gradient_after_the_head_its_tokens_are_averaged():
    model = PerToken(lambda head, tokens, kept: torch.from_numpy(head(tokens).detach().numpy().max(1)))
    latent = calibrated(model, [(X, KEPT, torch.randn(90))]).predict_set((X, KEPT)).latent
    torch.testing.assert_close(latent.float(), model.tokens(X).mean(1))


def test_an_earlier_layer_may_be_named_whose_output_has_tokens():
    model = PerToken(POOLS["the last token"][0])
    latent = calibrated(model, [(X, KEPT, torch.randn(90))], layer="body").predict_set((X, KEPT)).latent
    torch.testing.assert_close(latent.float(), model.body(X)[LAST])


def test_quantiles_are_known_by_the_loss_that_lists_them():
    model, x, y = regression(n_outputs=3)
    with pytest.raises(ValueError, match='"cqr"'):
        calibrated(model, loader(x, y[:, 0]))
    expected = calibrated(model, loader(x, y[:, 0]), score="cqr").predict_set(x)
    model[1].quantiles = [0.05, 0.5, 0.95]
    assert_same(calibrated(model, loader(x, y[:, 0])).predict_set(x), expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda model, x: torch.jit.script(model),
        lambda model, x: torch.jit.trace(model.eval(), x),
        lambda model, x: torch.jit.freeze(torch.jit.script(model.eval())),
        lambda model, x: torch.export.export(model.eval(), (x,), dynamic_shapes=({0: torch.export.Dim("n")},)).module(),
    ],
    ids=["script in train mode", "trace", "frozen", "export"],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_where_nothing_can_be_hooked_the_output_is_the_embedding(convert, tmp_path):
    net, x, y = regression()
    model = convert(nn.Sequential(nn.Dropout(), net), x)
    expected = calibrated(net, loader(x, y), embed=lambda model, batch: model(batch[0])).predict_set(x)
    save_calibration(calibrated(model, loader(x, y)), tmp_path / "c.pt")
    load_calibration(model, tmp_path / "c.pt")
    assert_same(model.predict_set(x), expected)
    assert "the output is the embedding" in model.predict_set.summary()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_layer_of_torchscript_is_refused_with_advice_that_works():
    net, x, y = regression()
    model = torch.jit.script(net)
    with pytest.raises(ValueError, match=r"cannot be hooked.*embed="):
        calibrated(model, loader(x, y), layer="1")
    assert calibrated(model, loader(x, y), embed=lambda _, batch: batch[0]).predict_set(x).latent.shape == (300, 4)


@pytest.mark.parametrize("static", [False, True])
def test_a_quantised_model(static):
    from torch.ao import quantization

    net, x, y = regression()
    with warnings.catch_warnings(action="ignore"):
        if static:
            model = nn.Sequential(
                quantization.QuantStub(), net[0], nn.ReLU(), net[2], quantization.DeQuantStub()
            ).eval()
            model.qconfig = quantization.get_default_qconfig(torch.backends.quantized.engine)
            (model := quantization.prepare(model))(x)
            model = quantization.convert(model)
        else:
            model = quantization.quantize_dynamic(net, {nn.Linear})
    ConformalHead([(x, y)], embedding="identity").calibrate(model)
    assert model.predict_set(x).latent.shape == (300, 12)
    head = model[-2 if static else -1]
    head.set_weight_bias(head.weight(), head.bias() + 1)
    with pytest.raises(RuntimeError, match="weights are not those"):
        model.predict_set(x)


def test_a_request_may_pass_the_head_by():
    class Routed(nn.Module):
        def __init__(self):
            super().__init__()
            self.experts = nn.ModuleList([nn.Linear(4, 1), nn.Linear(4, 1)])

        def forward(self, x):
            output = torch.zeros(len(x), 1)
            for expert, rows in zip(self.experts, (x[:, 0] <= 0, x[:, 0] > 0), strict=True):
                output = output.index_put((rows,), expert(x[rows])) if rows.any() else output
            return output

    _, x, y = regression()
    model, first = calibrated(Routed(), loader(x, y)), x[:, 0] <= 0
    torch.testing.assert_close(model.predict_set(x[first]).upper, model.predict_set(x).upper[first])


@pytest.mark.parametrize(
    "apply",
    [
        lambda head, z: head(z.flatten(0, 1)).view(*z.shape[:2], -1),
        lambda head, z: head(z.transpose(0, 1)).transpose(0, 1).log_softmax(-1),
    ],
    ids=["flat", "time first"],
)
@pytest.mark.parametrize("length", [7, 40], ids=["oblong", "square"])
def test_a_token_keeps_its_embedding_in_whatever_order_the_head_gets_it(apply, length):
    class Tagger(nn.Linear):
        def __init__(self, order):
            super().__init__(4, 3)
            self.head, self.order = head, order

        def forward(self, x):
            return self.order(self.head, x)

    head, x = nn.Linear(4, 3), torch.randn(160, length, 4)
    batches = loader(x, torch.randint(3, (160, length)), batch_size=40)
    found, plain = (calibrated(Tagger(each), batches) for each in (apply, lambda head, z: head(z)))
    torch.testing.assert_close(found.predict_set(x[:5, :6]).latent, plain.predict_set(x[:5, :6]).latent)
