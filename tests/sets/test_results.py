"""Results are ordinary data: they are indexed, joined, mapped, tabulated and saved."""

import io
import math
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.preprocessing import StandardScaler
from torch.testing import assert_close

from tests.lightning_layer.made_results import intervals, label_sets
from tests.sets import made
from torch_speedcp import ConformalLayer, Intervals, LabelSets, metrics
from torch_speedcp._sets.results import tensors_of

N_ROWS = 6


def maps(n):
    output = torch.randn(n, 2, 18, 17)
    return output, output, output + torch.randn_like(output)


def tokens(n, n_classes=4):
    logits = 3 * torch.randn(n, 5, n_classes)
    return logits[..., :3], logits, torch.distributions.Categorical(logits=logits).sample()


KINDS = {
    "one target": (made.numbers, {}),
    "several targets": (lambda n: made.numbers(n, 3), {}),
    "joint": (lambda n: made.numbers(n, 3), {"multi_target": "joint"}),
    "tails": (lambda n: made.numbers(n, 2), {"tails": (0.1, 0.0)}),
    "labels": (made.labels, {}),
    "each class": (made.labels, {"groups": "label"}),
    "multilabel": (made.flags, {"task": "multilabel"}),
    "pixels": (lambda n: made.images(n, 4, 5), {}),
    "map": (maps, {}),
    "tokens": (tokens, {}),
    "vocabulary": (lambda n: tokens(n, 2100), {"score": "raps"}),
}


@cache
def issued(kind):
    """Return the sets of a few rows, and their targets."""
    torch.manual_seed(0)
    make_rows, options = KINDS[kind]
    layer = ConformalLayer(calibrator=made.fixed(), **options).fit(*make_rows(90))
    z, output, target = make_rows(N_ROWS)
    return layer(z, output), target


def assert_same(result, expected):
    assert type(result) is type(expected)
    assert_close(tensors_of(result), tensors_of(expected), rtol=0, atol=0)
    assert result.alpha == expected.alpha


@pytest.mark.parametrize("kind", KINDS)
def test_rows_are_chosen_and_joined_again(kind):
    sets, target = issued(kind)
    assert len(sets) == N_ROWS
    assert_same(type(sets).cat([sets[:2], sets[:0], sets[2], sets[[3, 4]], sets[-1]]), sets)
    assert_same(type(sets).cat(row for row in sets), sets)
    is_odd = torch.arange(N_ROWS) % 2 == 1
    for rows in (is_odd, is_odd[:, None], is_odd.numpy(), pd.Series(is_odd.numpy()), np.where(is_odd), range(1, 6, 2)):
        assert torch.equal(sets[rows].covers(target[1::2]), sets.covers(target)[1::2])
    assert_same(sets[::-1][::-1], sets)
    assert len(sets[[]]) == len(sets[[]].to_frame()) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_default_load_gives_a_saved_result_back(kind):
    sets, _ = issued(kind)
    file = io.BytesIO()
    torch.save({"sets": [sets]}, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)["sets"][0]
    assert_same(loaded, sets)
    if isinstance(sets, LabelSets):
        assert_close(loaded.scores, sets.scores)


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_has_every_set_once(kind):
    sets, _ = issued(kind)
    frame = sets.to_frame()
    assert frame.index.get_level_values(0).nunique() == N_ROWS
    sizes = frame.filter(like="size").to_numpy()
    expected = sets.size.movedim(1, -1) if kind == "map" else sets.size
    assert sizes.flatten().tolist() == expected.flatten().tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_every_visible_member_is_in_the_reference(kind):
    reference = (Path(__file__).parents[2] / "docs" / "reference.md").read_text()
    section = reference.split("## Intervals and LabelSets")[1].split("\n## ")[0]
    visible = {name for name in dir(issued(kind)[0]) if not name.startswith("_")}
    assert not [name for name in visible if f"`{name}`" not in section and f"{name}(" not in section]


def test_the_columns_of_a_frame_are_named_after_the_targets():
    sets = replace(intervals([[0, 10]], [[1, 12]]), target_names=["price", "days"])
    assert sets.to_frame().loc[0, ["lower_price", "upper_days", "size_days"]].tolist() == [0, 12, 2]
    assert list(intervals([[0]], [[1]]).to_frame()) == ["prediction", "lower", "upper", "size"]


def test_names_stand_in_for_labels():
    sets = replace(label_sets([[1, 0, 1], [0, 0, 0]]), first_label=1, prediction=torch.tensor([3, 1]))
    assert sets.names == sets.labels == [[1, 3], []]
    named = replace(sets, classes=["a", "b", "c"])
    assert named.names == named.to_frame()["labels"].tolist() == [["a", "c"], []]
    assert named.to_frame()["prediction"].tolist() == ["c", "a"]
    assert named.covers(pd.Categorical(["c", "a"])).tolist() == [True, False]
    assert replace(named, multilabel=True).covers([["a", "c"], ["b"]]).tolist() == [True, False]
    with pytest.raises(ValueError, match="'d', which is none of the classes"):
        named.covers(["a", "d"])


def test_sentences_of_different_lengths_are_padded_with_sets_that_do_not_count():
    layer = ConformalLayer(calibrator=made.fixed()).fit(*tokens(90))
    z, logits, target = tokens(8)
    batches = [layer(z[:4, :3], logits[:4, :3]), layer(z[4:], logits[4:])]
    one_by_one = metrics.Coverage()
    one_by_one.update(batches[0], target[:4, :3])
    one_by_one.update(batches[1], target[4:])
    target[:4, 3:] = -100
    joined = LabelSets.cat(batches)
    assert joined.labels[0][3:] == [[], []]
    assert metrics.Coverage()(joined, target) == one_by_one.compute()


def test_joined_results_are_as_old_as_the_oldest_and_keep_their_offsets():
    early = replace(intervals([0], [1]), issued_at=3, ignore_index=math.nan)
    late = replace(early, issued_at=8, offset=torch.ones(1).double(), ignore_index=float("nan"))
    joined = Intervals.cat([late, early])
    assert joined.issued_at == 3
    assert joined.offset.tolist() == [1, 0]


def test_results_that_mean_different_things_are_not_joined():
    sets = issued("one target")[0]
    with pytest.raises(ValueError, match=r"alpha is 0\.1 in one and 0\.2"):
        Intervals.cat([sets, replace(sets, alpha=0.2)])
    with pytest.raises(ValueError, match="has the shapes"):
        Intervals.cat([sets, issued("several targets")[0]])
    with pytest.raises(TypeError, match="got a list"):
        Intervals.cat([[sets], [sets]])
    with pytest.raises(ValueError, match="at least one"):
        Intervals.cat([])


def test_other_libraries_take_a_result_as_one_object():
    sets = issued("labels")[0]
    assert sets[:0]
    assert np.array([sets, sets], dtype=object).tolist() == [sets, sets]
    assert pd.DataFrame({"sets": [sets, sets]})["sets"][1] is sets
    with pytest.raises(TypeError, match="covers"):
        assert 1 in sets[0]
    with pytest.raises(IndexError, match="rows alone"):
        sets[0, 1]


@pytest.mark.parametrize("kind", ["one target", "several targets", "tails", "map"])
def test_transformed_intervals_cover_the_transformed_targets(kind):
    sets, target = issued(kind)
    mapped = sets.transformed(torch.exp)
    assert torch.equal(mapped.covers(target.double().exp()), sets.covers(target))
    assert_close(mapped.lower, sets.lower.exp())
    assert_close(mapped.upper, sets.upper.exp())
    assert_close(mapped.prediction, sets.prediction.exp())


def test_transforming_keeps_empty_intervals_empty_and_infinite_ones_wide():
    sets = intervals([[-1], [math.inf], [-math.inf], [1]], [[-2], [-math.inf], [math.inf], [2]])
    clamped = sets.transformed(torch.relu)
    assert (clamped.lower > clamped.upper).flatten().tolist() == [True, True, False, False]
    assert clamped.lower[2] == 0
    scaled = sets.transformed(StandardScaler().fit([[0], [4]]).inverse_transform)
    assert scaled.size.flatten().tolist() == [0, 0, math.inf, 2]


@pytest.mark.parametrize("function", [torch.square, torch.neg, torch.sqrt])
def test_a_function_that_does_not_rise_is_refused(function):
    with pytest.raises(ValueError, match="falls or is NaN"):
        intervals([-0.1], [3]).transformed(function)


def test_an_update_refuses_sets_in_other_units():
    z, output, target = made.numbers(200)
    layer = ConformalLayer(calibrator=made.fixed()).fit(z, output, target)
    with pytest.raises(ValueError, match="transformed"):
        layer.update(z, output, target, sets=layer(z, output).transformed(torch.exp))
