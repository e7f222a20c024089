"""The split looks at labels and at counts of subjects, and at nothing that goes with the scores."""

import pytest
import torch

from tests.sets import made
from tests.simulation import assert_mean_between
from torch_speedcp import CalibrationWarning, ConformalLayer
from torch_speedcp._calibrators.splitting import random_split
from torch_speedcp.baselines import NormalizedSplitCP, SplitCP

pytestmark = pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")


def test_whole_units_are_held_out_whatever_their_sizes():
    tuning_units = []
    for sizes in (torch.ones(40, dtype=torch.long), torch.randint(1, 30, (40,))):
        unit = torch.arange(40).repeat_interleave(sizes)
        split = random_split(unit, 0.25, seed=3, alpha=0.1)
        assert torch.cat(split).sort().values.tolist() == list(range(len(unit)))
        assert not torch.isin(unit[split.tuning], unit[split.calibration]).any()
        tuning_units.append(unit[split.tuning].unique().tolist())
    assert tuning_units[0] == tuning_units[1]
    assert len(tuning_units[0]) == 10


def test_the_units_that_a_finite_cutoff_needs_are_never_held_out():
    assert len(random_split(torch.arange(12), 0.9, seed=0, alpha=0.1).calibration) == 9


@pytest.mark.parametrize("rows_of_each", [1, 2, 30])
def test_as_many_subjects_calibrate_when_those_that_tune_are_small(rows_of_each):
    subjects = torch.arange(50).repeat_interleave(rows_of_each)
    layer = ConformalLayer().fit(*made.numbers(len(subjects)), subjects=subjects)
    assert layer.calibrators[0].n_calibration_ == 40


@pytest.mark.parametrize("options", [{"score": "learned"}, {"calibrator": NormalizedSplitCP()}])
def test_a_rare_label_keeps_its_rows(options):
    for seed in range(5):
        z, logits, target = made.flags(200)
        target[:, 4] = torch.arange(200) % 20 == 0
        layer = ConformalLayer(task="multilabel", risk="recall", groups="label", seed=seed, **options)
        assert layer.fit(z, logits, target)(z, logits).cutoff.isfinite().all()


def patients(count, n_with_the_rare_class):
    """Each has 8 rows. The first few have two rows of class 2, and their other rows are far easier than usual."""
    subject = torch.arange(count).repeat_interleave(8)
    has_it = subject < n_with_the_rare_class
    target = torch.randint(2, (len(subject),)).masked_fill(has_it & (torch.arange(len(subject)) % 4 == 0), 2)
    signal = torch.where(has_it & (target < 2), 6.0, 1.5)
    logits = signal[:, None] * torch.eye(3)[target] + torch.randn(len(subject), 3)
    return torch.randn(len(subject), 2), logits, target, subject


def test_a_rare_class_keeps_its_subjects_under_a_learned_score_and_all_classes_are_recalled():
    def run(seed):
        *rows, subjects = patients(50, 10)
        layer = ConformalLayer(risk="recall", score="learned", seed=seed).fit(*rows, subjects=subjects)
        z, logits, target, _ = patients(250, 50)
        sets = layer(z, logits)
        assert sets.cutoff.isfinite().all()
        covered = sets.covers(target).view(-1, 8)
        members = [target.view(-1, 8) == label for label in range(3)]
        return [float(((covered & member).sum(1) / member.sum(1)).nanmean()) for member in members]

    assert_mean_between([run(seed) for seed in range(30)], 0.9, 0.9 + 1 / 11, resolution=0.04)


def test_a_spared_subject_calibrates_only_its_rare_class():
    *rows, subjects = patients(50, 9)
    options = {"score": "learned", "calibrator": SplitCP(), "risk": "recall"}
    task = ConformalLayer(**options).fit(*rows, subjects=subjects)._fitted.task
    # 15 of the 50 subjects were held out, and those that came back count for class 2 alone.
    assert task.label_counts[2] == 9
    assert task.label_counts[:2].max() <= 35


def test_a_class_that_too_few_subjects_have_is_warned_of():
    *rows, subjects = patients(50, 5)
    with pytest.warns(CalibrationWarning, match="first 2 with .* every set holds them"):
        ConformalLayer(risk="recall").fit(*rows, subjects=subjects)
