"""Classes and groups may have names, which give the sets that their numbers give. Frames are matched by their index."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from tests.sets import made
from torch_speedcp import CalibrationWarning, Calibrator, ConformalLayer, SpeedCP, baselines, lambda_path
from torch_speedcp._calibrators import group_names

ANIMALS = ["dog", "cat", "bird"]
REGIONS = np.array(["east", "north", "west"])


def reloaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def names_for(labels):
    return np.array(ANIMALS)[labels.numpy()]


@pytest.mark.parametrize(
    "calibrator",
    [SpeedCP(), SpeedCP(latent_groups=2), baselines.SplitCP(), baselines.NormalizedSplitCP(), baselines.RLCP()],
    ids=lambda calibrator: type(calibrator).__name__,
)
@pytest.mark.filterwarnings("ignore:.*infinite")
def test_named_groups_give_the_cutoffs_of_numbered_ones(calibrator):
    z, groups = torch.randn(400, 2), torch.arange(400) % 3
    scores = (1 + groups) * torch.randn(400).abs()
    numbered = calibrator.fit(z[:300], scores[:300], groups[:300]).cutoff(z[300:], groups[300:])
    calibrator.fit(z[:300], scores[:300], pd.Categorical(REGIONS[groups[:300]]))
    stored = Calibrator.from_state_dict(reloaded(calibrator.state_dict()))
    assert_close(stored.cutoff(z[300:], REGIONS[groups[300:]].tolist()), numbered)


@pytest.mark.parametrize(
    ("make_rows", "options", "has_subjects"),
    [
        (made.numbers, {}, False),
        (made.numbers, {}, True),
        (made.labels, {"score": "learned"}, False),
        (lambda n: made.images(n, 3, 3), {"risk": "recall"}, False),
    ],
    ids=["numbers", "subjects", "learned labels", "recall"],
)
def test_a_layer_takes_named_groups(make_rows, options, has_subjects):
    rows, (z, output, _) = make_rows(450), make_rows(30)
    groups = torch.arange(450) % 3
    subjects = torch.arange(450) // 3 if has_subjects else None
    numbered = ConformalLayer(**options).fit(*rows, groups=groups, subjects=subjects)
    named = ConformalLayer(**options).fit(*rows, groups=REGIONS[groups], subjects=subjects)
    assert_close(named(z, output, REGIONS[groups[:30]]).cutoff, numbered(z, output, groups[:30]).cutoff)


def test_a_name_that_was_never_seen_is_a_new_group():
    z, output, target = made.numbers(200)
    layer = ConformalLayer(calibrator=made.fixed()).fit(z, output, target, groups=["east", "west"] * 100)
    with pytest.warns(CalibrationWarning, match="infinite"):
        sets = layer(z[:2], output[:2], groups=["east", "south"], randomize=False)
    assert sets.size.isinf().flatten().tolist() == [False, True]


def test_group_alpha_takes_names_and_keeps_them_in_a_file(monkeypatch):
    z, scores, groups = torch.randn(300, 2), torch.rand(300), torch.arange(300) % 3
    numbered = made.fixed(group_alpha={1: 0.4}).fit(z, scores, groups)
    state = reloaded(made.fixed(group_alpha={"north": 0.4}).fit(z, scores, REGIONS[groups]).state_dict())
    monkeypatch.setattr(group_names, "_NAMES", {})  # as in another process
    named = Calibrator.from_state_dict(state)
    assert named.group_alpha == {"north": 0.4}
    assert "north" in named.summary()
    assert_close(named.cutoff(z[:9], REGIONS[groups[:9]]), numbered.cutoff(z[:9], groups[:9]))
    with pytest.warns(CalibrationWarning, match="group_alpha names 'North'"):
        made.fixed(group_alpha={"North": 0.4}).fit(z, scores, REGIONS[groups])


def test_group_alpha_takes_the_names_of_classes():
    rows = made.labels(300)
    cutoffs = [
        ConformalLayer(calibrator=made.fixed(group_alpha={key: 0.4}), groups="label", classes=ANIMALS)
        .fit(*rows)(*rows[:2])
        .cutoff
        for key in ("cat", 1)
    ]
    assert_close(*cutoffs)


def test_an_update_reports_dates_by_name_after_a_restart(monkeypatch):
    days = pd.Series(pd.to_datetime(["2024-03-01", "2024-03-02"] * 150))
    layer = ConformalLayer(calibrator=made.fixed()).fit(*made.numbers(300), groups=days)
    layer.update(*made.numbers(100), groups=days[:100])
    state = reloaded(layer.state_dict())
    monkeypatch.setattr(group_names, "_NAMES", {})  # as in another process
    restarted = ConformalLayer()
    restarted.load_state_dict(state)
    report = restarted.update(*made.numbers(5), groups=["2024-03-01"] * 5)
    assert sorted(report.group_coverage) == ["2024-03-01", "2024-03-02"]


def test_the_levels_of_a_path_come_in_the_order_of_the_names():
    z, groups = torch.randn(60, 2), torch.arange(60) % 3
    scores = groups + torch.rand(60)
    paths = [lambda_path(z, scores, given, gamma=1.0, lam_min=1.0) for given in (groups, REGIONS[groups])]
    assert_close(*(path.coefficients(2.0).eta for path in paths))


@pytest.mark.parametrize(
    "classes", [ANIMALS, np.array(ANIMALS), dict(enumerate(ANIMALS)), {"cat": 1, "bird": 2, "dog": 0}]
)
def test_classes_may_be_a_list_or_a_mapping(classes):
    z, logits, labels = made.labels(50)
    layer = ConformalLayer(calibrator=baselines.SplitCP(), classes=classes).fit(z, logits, labels)
    assert layer(z, logits).classes == ANIMALS


def test_classes_name_the_outputs_and_the_targets():
    z, logits, labels = made.labels(300)
    numbered = ConformalLayer(calibrator=made.fixed()).fit(z, logits, labels)
    named = ConformalLayer(calibrator=made.fixed(), classes=ANIMALS).fit(z, logits, pd.Series(names_for(labels)))
    stored = ConformalLayer()
    stored.load_state_dict(reloaded(named.state_dict()))
    sets, expected = stored(z, logits), numbered(z, logits)
    assert sets.names == [[ANIMALS[label] for label in row] for row in expected.labels]
    assert torch.equal(sets.covers(names_for(labels)), expected.covers(labels))
    rows = z[:5], logits[:5]
    assert_close(stored.p_values(*rows, names_for(labels[:5])), numbered.p_values(*rows, labels[:5]))
    assert stored.update(z, logits, names_for(labels), sets=sets).coverage == made.share(expected.covers(labels))


def test_a_frames_columns_name_the_classes():
    _, logits, labels = made.labels(300)
    frame = pd.DataFrame(logits.softmax(1).numpy(), columns=ANIMALS)
    expected = ConformalLayer().fit(None, frame.to_numpy(), labels)(None, frame.to_numpy())
    for target in (labels, names_for(labels), pd.get_dummies(names_for(labels))):
        sets = ConformalLayer().fit(None, frame, target)(None, frame[ANIMALS[::-1]])
        assert sets.classes == ANIMALS
        assert torch.equal(sets.covers(target), expected.covers(labels))
    reordered = ConformalLayer(classes=ANIMALS).fit(None, frame[ANIMALS[::-1]], names_for(labels))
    assert reordered(None, frame).labels == expected.labels


def test_multilabel_rows_and_tokens_take_names():
    z, logits, flags = made.flags(200, 3)
    lists = [names_for(row.nonzero()[:, 0]).tolist() for row in flags]
    sets = ConformalLayer(task="multilabel", classes=ANIMALS).fit(z, logits, lists)(z, logits)
    assert torch.equal(
        sets.covers(lists), ConformalLayer(task="multilabel").fit(z, logits, flags)(z, logits).covers(flags)
    )
    z, logits, labels = made.images(60, 4)
    sets = ConformalLayer(classes=ANIMALS).fit(z, logits, names_for(labels))(z, logits)
    assert torch.equal(sets.mask, ConformalLayer().fit(z, logits, labels)(z, logits).mask)


def test_one_logit_has_two_names_and_numbered_classes_fix_the_first_label():
    logit = 3 * torch.randn(200)
    is_spam = logit.sigmoid().bernoulli().long()
    sets = ConformalLayer(classes=["ham", "spam"]).fit(None, logit, np.array(["ham", "spam"])[is_spam])(None, logit)
    assert sets.to_frame()["prediction"].tolist() == ["spam" if value > 0 else "ham" for value in logit]
    assert ConformalLayer(classes=np.array([1, 2])).fit(None, logit, is_spam + 1)(None, logit).first_label == 1


def test_a_missing_name_is_skipped_on_request():
    z, logits, labels = made.labels(200)
    target = pd.Series(names_for(labels)).mask(np.arange(200) < 20)
    with pytest.raises(ValueError, match="ignore_index"):
        ConformalLayer(classes=ANIMALS).fit(z, logits, target)
    layer = ConformalLayer(classes=ANIMALS, ignore_index=float("nan"), calibrator=made.fixed()).fit(z, logits, target)
    assert layer.calibrators[0].n_calibration_ == 180


@pytest.mark.parametrize(
    ("options", "as_names", "message"),
    [
        ({}, True, r"classes=\[...\], the names in the order of the output's columns"),
        ({"classes": ["dog", "cat", "fish"]}, True, "'bird', which is none of the classes"),
        ({"classes": ["dog", "cat"]}, False, "classes has 2 names, but the outputs stand for 3"),
        ({"classes": ["dog", "cat", "bird", "dog"]}, True, "several classes have the name 'dog'"),
        ({"classes": [3, 7, 9]}, False, "strings or consecutive whole numbers"),
        ({"classes": set(ANIMALS)}, False, "in their order"),
        ({"classes": ANIMALS, "task": "regression"}, False, "classes= names a classifier's outputs"),
    ],
)
def test_names_that_do_not_fit_are_refused(options, as_names, message):
    z, logits, labels = made.labels(100)
    with pytest.raises(ValueError, match=message):
        ConformalLayer(**options).fit(z, logits, names_for(labels) if as_names else labels)


def frames(index):
    z, output, target = made.numbers(len(index))
    return (
        pd.DataFrame(z.numpy(), index),
        pd.Series(output[:, 0].numpy(), index),
        pd.Series(target[:, 0].numpy(), index),
    )


def test_rows_are_matched_by_their_index():
    index = pd.MultiIndex.from_product([pd.date_range("2024-01-01", periods=50), list("abcd")], names=["day", "series"])
    z, output, target = frames(index)
    groups = pd.Series(index.get_level_values("series"), index)
    shuffled_target, shuffled_groups = target.sample(frac=1, random_state=0), groups.sample(frac=1, random_state=1)
    layers = [
        ConformalLayer(calibrator=made.fixed(randomize=False)).fit(z, output, *given)
        for given in ((target, groups), (shuffled_target, shuffled_groups))
    ]
    assert_close(layers[1](z, output, shuffled_groups).upper, layers[0](z, output, groups).upper)
    assert_close(
        layers[1].p_values(z[:8], output[:8], target[:8][::-1], groups=groups[:8]),
        layers[0].p_values(z[:8], output[:8], target[:8], groups=groups[:8]),
    )
    cutoffs = [made.fixed().fit(z, scores.abs()).cutoff(z) for scores in (target, shuffled_target)]
    assert_close(*cutoffs)


def test_an_order_that_is_unclear_is_refused():
    z, output, target = frames(pd.Index(range(100, 200)))
    with pytest.raises(ValueError, match="z and output have the same index in different orders"):
        ConformalLayer().fit(z, output[::-1], target.to_numpy())
    z, output, target = frames(pd.Index(list("ab") * 50))
    with pytest.raises(ValueError, match="z and target have the same index in different orders"):
        ConformalLayer().fit(z, output, target.sort_index())


def test_a_frame_that_is_numbered_from_0_is_matched_by_position():
    _, output, target = frames(pd.Index(np.random.default_rng(0).permutation(100)))
    layer = ConformalLayer(calibrator=made.fixed(randomize=False))
    with warnings.catch_warnings(action="error", category=CalibrationWarning):
        expected = layer.fit(None, output, target)(None, output).upper
    with pytest.warns(CalibrationWarning, match="matched by position"):
        layer.fit(None, output.reset_index(drop=True), target)
    assert_close(layer(None, output).upper, expected)


def test_the_advice_for_an_ordinal_head_works():
    signal = 3 * torch.randn(1500, 1)
    thresholds = signal - torch.tensor([-2.0, 0.0, 2.0])
    labels = (torch.rand(1500, 1) < thresholds.sigmoid()).sum(1)
    with pytest.raises(ValueError, match="ordinal head") as raised:
        ConformalLayer().fit(signal, thresholds, labels)
    chances = eval(re.search(r"read_output=(.*)\. For CORN", str(raised.value))[1])(thresholds)
    sets = ConformalLayer().fit(signal[:750], chances[:750], labels[:750])(signal[750:], chances[750:])
    assert made.share(sets.covers(labels[750:])) == pytest.approx(0.9, abs=3 * 0.017)  # 525 rows calibrate


def test_a_list_of_probabilities_is_named():
    _, logits, flags = made.flags(100, 3)
    listed = [np.stack([1 - column, column], 1) for column in logits.sigmoid().numpy().T]
    with pytest.raises(ValueError, match=r"scikit-learn's predict_proba.*numpy.stack"):
        ConformalLayer().fit(None, listed, flags)
    stacked = np.stack([p[:, 1] for p in listed], 1)
    assert ConformalLayer(task="multilabel").fit(None, stacked, flags)(None, stacked).mask.shape == (100, 3)
