import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from mapie.metrics import classification as mapie_sets
from mapie.metrics import regression as mapie_intervals

from tests.lightning_layer.made_results import intervals, label_sets, regression
from torch_speedcp.metrics import (
    CellCoverage,
    Coverage,
    GroupCoverage,
    IntervalScore,
    SetSize,
    SizeStratifiedCoverage,
    WorstSlabCoverage,
)

INF = math.inf


def floats(values):
    return {key: value.item() for key, value in values.items()}


def hits(covered, latent):
    """Intervals and targets with the given outcomes."""
    return intervals(np.zeros(len(latent)), np.ones(len(latent)), latent), np.where(covered, 0.5, 2.0)


def test_intervals_match_mapie():
    result, target, _ = regression(200)
    y, bounds = target.numpy(), torch.stack([result.lower, result.upper], 1)[:, :, None].numpy()
    assert Coverage()(result, target).item() == pytest.approx(mapie_intervals.regression_coverage_score(y, bounds)[0])
    assert SetSize()(result)["mean_size"].item() == pytest.approx(
        mapie_intervals.regression_mean_width_score(bounds)[0]
    )
    assert IntervalScore(alpha=0.2)(result, target).item() == pytest.approx(
        mapie_intervals.regression_mwi_score(y, bounds, 0.8)
    )
    strata = floats(SizeStratifiedCoverage()(result, target))
    expected = mapie_intervals.regression_ssc(y, bounds)[0]
    assert [strata[f"coverage_size_{k}"] for k in range(3)] == pytest.approx(expected)
    assert strata["worst_size_coverage"] == pytest.approx(expected.min())


def test_label_sets_match_mapie():
    rng = np.random.default_rng(0)
    mask, y = rng.random((300, 4, 1)) < 0.5, rng.integers(4, size=300)
    result = label_sets(mask[:, :, 0])
    assert Coverage()(result, y).item() == pytest.approx(mapie_sets.classification_coverage_score(y, mask)[0])
    assert SetSize()(result)["mean_size"].item() == pytest.approx(mapie_sets.classification_mean_width_score(mask)[0])
    strata = floats(SizeStratifiedCoverage()(result, y))
    assert [strata[f"coverage_size_{k}"] for k in range(5)] == pytest.approx(mapie_sets.classification_ssc(y, mask)[0])


def test_infinite_and_empty_intervals_are_counted():
    result = intervals([0, -INF, INF, 1, 2], [3, INF, -INF, 0, 2])
    assert floats(SetSize()(result)) == {"mean_size": 0.75, "infinite_fraction": 0.2, "empty_fraction": 0.4}
    assert Coverage()(result, [1, 1, 1, 0.5, 2]) == 0.6
    assert IntervalScore()(result, np.ones(5)) == INF
    assert IntervalScore(alpha=0.5)(intervals([1], [0]), [0.5]) == 3


def test_several_targets_follow_the_calibration_unless_told():
    bounds, target = (np.zeros((3, 2)), np.ones((3, 2))), [[0.5, 0.5], [0.5, 2], [0.5, -100]]
    separate, shared = intervals(*bounds), intervals(*bounds, shared_cutoff=True)
    assert Coverage()(separate, target) == Coverage(joint=False)(shared, target) == 4 / 6
    assert Coverage()(shared, target) == Coverage(joint=True)(separate, target) == 1 / 3
    assert Coverage(ignore_index=-100)(separate, target) == 4 / 5
    assert Coverage(ignore_index=-100)(shared, target) == 2 / 3


def test_ignored_labels_count_nowhere():
    result, target = label_sets([[1, 0], [1, 1], [0, 0]]), [0, -100, 1]
    assert Coverage(ignore_index=-100)(result, target) == 0.5
    assert SetSize(ignore_index=-100)(result, target)["mean_size"] == 0.5
    assert "coverage_group_1" not in GroupCoverage(ignore_index=-100)(result, target, [0, 1, 2])


def test_labels_that_start_at_one():
    result = replace(label_sets([[1, 0], [1, 1], [0, 1], [1, 0]]), first_label=1)
    assert Coverage()(result, [1, 2, 2, 2]) == 3 / 4
    assert Coverage(ignore_index=0)(result, [1, 0, 2, 2]) == 2 / 3
    with pytest.raises(ValueError, match="not a label from 1 to 2"):
        Coverage()(result, [1, 0, 2, 2])


def test_groups_may_be_labels_or_overlapping_memberships():
    result, target = hits([1, 1, 0, 1], np.zeros(4))
    assert floats(GroupCoverage()(result, target, [-5, 7, 7, -5])) == pytest.approx(
        {"worst_group_coverage": 0.5, "group_coverage_gap": 0.25, "coverage_group_-5": 1, "coverage_group_7": 0.5}
    )
    memberships = [[1, 0], [1, 0], [1, 1], [1, 0]]
    assert GroupCoverage()(result, target, memberships)["worst_group_coverage"] == 0
    assert GroupCoverage(min_count=2)(result, target, memberships)["worst_group_coverage"] == 0.75


def test_equal_widths_form_one_stratum():
    assert floats(SizeStratifiedCoverage()(*hits([0, 0, 1, 1], np.zeros(4))))["worst_size_coverage"] == 0.5


def test_cells_find_the_badly_covered_blob():
    blob = np.arange(90) % 3
    latent = 50.0 * blob[:, None] + np.random.default_rng(0).standard_normal((90, 2))
    result, target = hits((blob > 0) | (np.arange(90) < 45), np.zeros(90))
    assert CellCoverage(n_cells=3)(result, target, latent=latent)["worst_cell_coverage"] == 0.5


@pytest.mark.parametrize("seed", range(6))
def test_the_worst_slab_matches_enumeration_with_ties(seed):
    rng = np.random.default_rng(seed)
    latent, covered = rng.integers(25, size=60).astype(float), rng.random(60) < 0.7
    slabs = [(low <= latent) & (latent <= high) for low, high in itertools.product(range(25), repeat=2)]
    expected = min(covered[slab].mean() for slab in slabs if slab.sum() >= 12)
    assert WorstSlabCoverage(min_fraction=0.2, holdout=0, n_directions=3)(*hits(covered, latent)) == expected


def test_the_held_out_slab_is_unbiased_and_finds_a_hole():
    values = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        latent, covered = rng.standard_normal((400, 2)), rng.random(400) < 0.8
        values.append(WorstSlabCoverage(n_directions=30, seed=seed)(*hits(covered, latent)).item())
    assert abs(np.mean(values) - 0.8) < 4 * np.std(values) / math.sqrt(len(values))
    assert WorstSlabCoverage(holdout=0)(*hits(latent.sum(1) < 1, latent)) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Coverage()(intervals([0], [1]), [math.nan]), "target holds nan"),
        (lambda: Coverage()(intervals([math.nan], [1]), [0]), "NaN bound"),
        (lambda: Coverage()(intervals(np.zeros((2, 3)), np.ones((2, 3))), np.zeros((3, 2))), "shape"),
        (lambda: Coverage()(label_sets([[1, 0]]), [-100]), "ignore_index"),
        (lambda: Coverage()(label_sets([[1, 0]]), [0.5]), "not a label"),
        (lambda: Coverage()(torch.zeros(1), [0]), "predict_set"),
        (lambda: IntervalScore()(label_sets([[1, 0]]), [0]), "Intervals"),
        (lambda: SetSize(ignore_index=0)(label_sets([[1, 0]])), "needs the target"),
        (lambda: GroupCoverage()(intervals([0], [1]), [0]), "groups is missing"),
        (lambda: CellCoverage()(intervals([0], [1]), [0], np.eye(2)), "latent has 2 rows"),
        (lambda: WorstSlabCoverage(holdout=1), "holdout"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
