"""Pixels, voxels and tokens."""

import matplotlib
import pytest
import torch
from torch import nn

from tests.model.toys import Wrapped, loader
from tests.sets import made
from tests.simulation import assert_mean_between
from torch_speedcp import ConformalHead, ConformalLayer, SpeedCP, metrics, plots
from torch_speedcp._sets import fitting
from torch_speedcp.embeddings import PCA

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")


def sentences(n):
    z, logits, target = made.images(n, 9)
    return z.mT, logits.mT, target.where(torch.arange(9) < torch.randint(1, 10, (n, 1)), -100)


def binary(n):
    z, logits, target = made.images(n, 4, 5, n_classes=2)
    return z, logits.diff(dim=1), target[:, None].float()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda n: made.images(n, 4, 5), {}),
        (lambda n: made.images(n, 4, 5), {"score": "learned"}),
        (lambda n: made.images(n, 2, 4, 2), {"groups": "label"}),
        (sentences, {}),
        (binary, {}),
    ],
)
def test_a_random_position_of_a_new_image_is_covered(make, options):
    def run(seed):
        layer, (z, output, target) = ConformalLayer(seed=seed, **options).fit(*make(110)), make(40)
        covered = layer(z, output).covers(target)
        assert covered.shape == target.shape
        return made.share(covered.flatten(1).sum(1) / (target >= 0).flatten(1).sum(1))

    # 88 images calibrate, and each class has a third of their weight.
    most = 0.9 + (3 if "groups" in options else 1) / 88
    assert_mean_between([run(seed) for seed in range(12)], 0.9, most, resolution=0.055)


def test_thirty_images_give_a_steady_coverage():
    def images(n):
        target = torch.randint(3, (n, 24, 24))
        signal = 1.5 + 0.5 * torch.rand(n, 1, 1, 1)
        logits = signal * torch.eye(3)[target].movedim(-1, 1) + torch.randn(n, 3, 24, 24)
        return logits, logits, target

    z, logits, target = images(100)
    runs = torch.tensor([made.share(ConformalLayer().fit(*images(30))(z, logits).covers(target)) for _ in range(8)])
    assert 0.9 < runs.mean() < 0.945
    assert runs.std() < 0.015


@pytest.mark.parametrize(
    "change",
    [
        lambda z, out, y: (z, out, y[:, None].float()),
        lambda z, out, y: (z, out, torch.eye(3)[y].movedim(-1, 1)),
        lambda z, out, y: (z.movedim(1, -1), out.movedim(1, -1), y),
        lambda z, out, y: (z, out.double().log_softmax(1), y.byte()),
    ],
)
def test_each_layout_gives_the_same_sets(change):
    rows, options = made.images(40, 5, 6), {"calibrator": made.fixed(randomize=False)}
    expected, (z, output, target) = ConformalLayer(**options).fit(*rows)(*rows[:2]), change(*rows)
    sets = ConformalLayer(**options).fit(z, output, target)(z, output)
    assert sets.mask.shape == (40, 5, 6, 3)
    torch.testing.assert_close(sets.cutoff, expected.cutoff, rtol=0, atol=1e-5)
    assert sets.covers(target).sum() == pytest.approx(expected.covers(rows[2]).sum(), abs=2)


def test_as_many_classes_as_positions_go_by_the_models_hits():
    z, logits, target = made.images(200, 3)
    for output in (logits, logits.mT):
        sets = ConformalLayer(calibrator=made.fixed()).fit(z[:, 0], output, target)(z[:, 0], output)
        assert torch.equal(sets.prediction, logits.argmax(1))


class Segmenter(nn.Module):
    def __init__(self, n_outputs=3, stride=1):
        super().__init__()
        self.body, self.head = nn.Conv2d(1, 6, 3, stride, 1), nn.Conv2d(6, n_outputs, 1)

    def forward(self, x):
        return nn.functional.interpolate(self.head(self.body(x)), x.shape[2:])


@pytest.mark.parametrize(("n_outputs", "stride"), [(3, 1), (1, 1), (3, 2)])
def test_a_segmenter_needs_no_option_and_takes_another_size(n_outputs, stride):
    model, x, larger = Segmenter(n_outputs, stride), torch.randn(40, 1, 8, 8), torch.randn(2, 1, 12, 10)
    ConformalHead(
        loader(x, torch.randint(max(2, n_outputs), (40, 8, 8)), batch_size=7), embedding="identity"
    ).calibrate(model)
    sets = model.predict_set(larger)
    assert sets.mask.shape == (2, 12, 10, max(2, n_outputs))
    wanted = nn.functional.interpolate(model.body(larger), (12, 10)).movedim(1, -1)
    torch.testing.assert_close(sets.latent.float(), wanted)
    assert "random labelled position of a new image" in model.predict_set.summary()
    assert (len(sets.labels), len(sets.labels[0]), len(sets.labels[0][0])) == (2, 12, 10)
    assert repr(sets).startswith("LabelSets(shape (2, 12, 10)")


@pytest.mark.parametrize("n_outputs", [4, 1])
def test_a_tagger_with_batches_of_different_lengths(n_outputs):
    model = Wrapped(nn.Sequential(nn.Embedding(30, 5), nn.Linear(5, n_outputs)), lambda out: out.squeeze(-1))
    batches = [
        (torch.randint(30, (20, length)), torch.randint(max(2, n_outputs), (20, length))) for length in (6, 9, 7)
    ]
    batches[1][1][:, 5:], batches[2][1][3] = -100, -100
    ConformalHead(batches, calibrator=made.fixed()).calibrate(model)
    assert model.predict_set.calibrators[0].n_calibration_ == 59
    assert model.predict_set(batches[1][0]).mask.shape == (20, 9, max(2, n_outputs))


def test_a_language_models_unshifted_labels_are_refused_with_advice_that_works():
    model, tokens = nn.Sequential(nn.Embedding(30, 5), nn.Linear(5, 30)), torch.randint(30, (40, 6))
    with pytest.raises(ValueError, match="next token"):
        ConformalHead([(tokens, tokens)]).calibrate(model)

    def shifted(batch):
        return batch[0], nn.functional.pad(batch[1][:, 1:], (0, 1), value=-100)

    ConformalHead([(tokens, tokens)], split_batch=shifted).calibrate(model)
    assert model.predict_set(tokens).mask.shape == (40, 6, 30)


def test_what_is_kept_does_not_grow_with_the_pixels(monkeypatch):
    kept, fit = [], fitting.fit
    monkeypatch.setattr(fitting, "fit", lambda *given: (kept.append(len(given[1][0])), fit(*given))[1])
    for size in (32, 96):
        batches = loader(torch.randn(30, 1, size, size), torch.randint(3, (30, size, size)), batch_size=8)
        ConformalHead(batches, calibrator=made.fixed()).calibrate(Segmenter())
    assert kept == [30 * 1024] * 2


def test_one_stray_label_is_found_and_can_be_ignored():
    z, output, target = made.images(30, 20, 20)
    target[7, 3, 3] = 255
    with pytest.raises(ValueError, match=r"the label is 255 in row 7.*ignore_index="):
        ConformalLayer().fit(z, output, target)
    assert not ConformalLayer(ignore_index=255).fit(z, output, target)(z, output).covers(target)[7, 3, 3]


def test_the_metrics_and_the_plot_skip_ignored_positions():
    z, output, target = sentences(150)
    sets, known = ConformalLayer().fit(z, output, target)(z, output), target >= 0
    covered = sets.covers(target)
    assert float(metrics.Coverage()(sets, target)) == pytest.approx(made.share(covered[known]))
    assert float(metrics.SetSize()(sets, target)["mean_size"]) == pytest.approx(made.share(sets.size[known]))
    for groups in (target, torch.arange(150) % 2):
        second = known & (groups.reshape(150, -1) == 1)
        by_group = metrics.GroupCoverage()(sets, target, groups)
        assert float(by_group["coverage_group_1"]) == pytest.approx(made.share(covered[second]))
    assert 0.5 < metrics.CellCoverage()(sets, target)["worst_cell_coverage"] < 0.95
    assert 0.5 < metrics.WorstSlabCoverage(n_directions=20)(sets, target) <= 1
    assert plots.plot_cell_coverage({"ours": sets}, target).get_xticks().size == 8
    shown = plots.plot_set_sizes(sets, index=2, target=target).images[0].get_array()
    assert shown[0].compressed().tolist() == sets.size[2][known[2]].tolist()


def test_the_plot_shows_one_slice_of_a_volume():
    rows = made.images(30, 4, 5, 6)
    sets = ConformalLayer().fit(*rows)(*rows[:2])
    assert plots.plot_set_sizes(sets, index=1, depth=3).images[0].get_array().tolist() == sets.size[1, 3].tolist()
    with pytest.raises(ValueError, match="depth=4"):
        plots.plot_set_sizes(sets, depth=4)


def test_masks_that_overlap_each_get_a_set_at_each_pixel():
    model, x = nn.Conv2d(2, 3, 1), torch.randn(80, 2, 5, 5)
    masks = model(x).detach().sigmoid().bernoulli()
    with pytest.raises(ValueError, match="leave task out"):
        ConformalHead(loader(x, masks), task="multilabel").calibrate(model)
    ConformalHead(loader(x, masks), calibrator=made.fixed()).calibrate(model)
    sets = model.predict_set(x[:2])
    assert sets.mask.shape == (2, 3, 5, 5, 2)
    torch.testing.assert_close(sets.latent.float(), x[:2].movedim(1, -1)[:, None].expand(-1, 3, -1, -1, -1))


def test_coarse_logits_get_advice_that_works():
    model = nn.Conv2d(2, 3, 2, stride=2)
    batches = loader(torch.randn(80, 2, 6, 6), torch.randint(3, (80, 6, 6)))
    with pytest.raises(ValueError, match="enlarge the output") as raised:
        ConformalHead(batches).calibrate(model)
    enlarge = eval(str(raised.value).partition("read_output=")[2])
    ConformalHead(batches, read_output=enlarge, calibrator=made.fixed()).calibrate(model)
    assert model.predict_set(torch.randn(1, 2, 6, 6)).mask.shape == (1, 6, 6, 3)


def test_the_mask_is_found_beside_a_label_for_the_image_and_void_pixels_are_named():
    model = Wrapped(nn.Conv2d(2, 1, 1), lambda output: (output, output.mean((2, 3))))
    masks = torch.randint(2, (40, 20, 20)).masked_fill(torch.rand(40, 20, 20) < 0.05, 255)
    batches = loader(torch.randn(40, 2, 20, 20), masks)
    with pytest.raises(ValueError, match=r"the label is 255.*ignore_index="):
        ConformalHead(batches).calibrate(model)
    ConformalHead(batches, ignore_index=255, calibrator=made.fixed()).calibrate(model)
    assert model.predict_set(torch.randn(1, 2, 20, 20)).mask.shape == (1, 20, 20, 2)


def test_features_of_each_pixel_may_have_their_channels_first():
    z, logits, target = made.images(60, 4, 5)
    first, last = (
        ConformalLayer(calibrator=made.fixed()).fit(z, logits, target, features=each)(z, logits, features=each)
        for each in (z[:, 1:3], z[:, 1:3].movedim(1, -1))
    )
    assert torch.equal(first.cutoff, last.cutoff)


def test_many_images_keep_a_pixel_cheap_unless_the_calibrator_is_the_users():
    rows, own = made.images(500, 2, 2), SpeedCP(embedding=PCA(16), selection="guided")
    # Features keep one pixel of each image, and so a path for each cutoff.
    default, given = (ConformalLayer(calibrator=each).fit(*rows, features=torch.rand(500, 1)) for each in (None, own))
    assert "32 landmarks" in default.summary()
    assert "landmarks" not in given.summary()
    assert default.calibrators[0].lam_ / float(default.calibrators[0].cross_validation_.lams.min()) >= 4
