import warnings

import pytest
import torch

from tests.model.toys import assert_same
from tests.sets import made
from tests.simulation import assert_mean, assert_mean_between
from torch_speedcp import CalibrationWarning, ConformalLayer

pytestmark = pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")


def patients(count, rows=15):
    """A patient's rows lie together in the embedding and share most of their error."""
    subject = torch.arange(count).repeat_interleave(rows)
    z = torch.randn(count, 4)[subject] + 0.05 * torch.randn(len(subject), 4)
    output = z[:, 0]
    return z, output, output + torch.randn(count)[subject] + 0.2 * torch.randn(len(subject)), subject


@pytest.mark.parametrize("options", [{}, {"score": "learned"}])
def test_a_row_of_a_new_subject_is_covered(options):
    def run(seed):
        *rows, subject = patients(40)
        z, output, target, _ = patients(200, 1)
        return made.share(ConformalLayer(seed=seed, **options).fit(*rows, subjects=subject)(z, output).covers(target))

    assert_mean_between([run(seed) for seed in range(20)], 0.9, 0.9 + 1 / 32, resolution=0.04)


def unequal(count):
    """Easy patients have 40 rows and hard ones 3, so counting all rows alike would cover a new patient too rarely."""
    is_hard = torch.rand(count) < 0.3
    subject = torch.arange(count).repeat_interleave(torch.where(is_hard, 3, 40))
    z, group = torch.randn(len(subject), 2), (torch.rand(len(subject)) < 0.5).long()
    return z, z[:, 0], z[:, 0] + (1 + 4 * is_hard[subject]) * (1 + group) * torch.randn(len(subject)), group, subject


@pytest.mark.parametrize(("count", "has_groups"), [(15, False), (50, True)])
def test_few_subjects_whose_size_depends_on_their_difficulty(count, has_groups):
    def run(seed):
        (*rows, groups, subject), (z, output, target, group, new) = unequal(count), unequal(300)
        layer = ConformalLayer(seed=seed).fit(*rows, groups if has_groups else None, subjects=subject)
        covered, weight = layer(z, output, group if has_groups else None).covers(target), 1 / new.bincount()[new]
        return ((group * has_groups).bincount(covered * weight) / (group * has_groups).bincount(weight)).tolist()

    assert_mean_between(
        [run(seed) for seed in range(40)], 0.9, 0.9 + 1 / (0.8 * count / (1 + has_groups)), resolution=0.03
    )


def test_features_keep_their_exact_coverage_through_one_row_of_each_subject():
    def run(seed):
        (*rows, subject), (z, output, target, _) = patients(100, 3), patients(200, 1)
        layer = ConformalLayer(seed=seed).fit(*rows, features=rows[0][:, :1].tanh(), subjects=subject)
        assert "one row of each" in layer.summary()
        return made.share(layer(z, output, features=z[:, :1].tanh()).covers(target))

    assert_mean([run(seed) for seed in range(20)], 0.9, resolution=0.04)


def test_names_serve_as_well_as_numbers_and_the_summary_states_the_unit():
    *rows, subject = patients(40)
    layer = ConformalLayer().fit(*rows, subjects=[f"patient {number}" for number in subject.tolist()])
    assert "a random row of a new subject" in layer.summary()
    assert "32 subjects to calibrate, 120 rows to tune" in layer.summary()


def test_each_target_takes_a_row_that_has_it():
    z, output, target = made.numbers(300, 2)
    target[torch.arange(300) % 3 > 0, 1] = torch.nan
    layer = ConformalLayer(calibrator=made.fixed(), ignore_index=torch.nan).fit(
        z, output, target, subjects=torch.arange(300) // 3
    )
    assert [each.n_calibration_ for each in layer.calibrators] == [100, 100]


def test_subjects_of_one_row_each_change_nothing():
    z, output, target = made.numbers(200)
    fits = [ConformalLayer(calibrator=made.fixed()).fit(z, output, target, subjects=ids) for ids in (None, range(200))]
    assert_same(*(layer(z, output) for layer in fits), tolerance=0)


def test_tuning_rows_of_a_calibrating_subject_are_refused():
    *rows, subject = patients(40)
    with pytest.raises(ValueError, match="share subjects"):
        ConformalLayer().fit(*rows, subjects=subject, tuning=(*rows, None, None, subject + 39))


def test_dependent_neighbours_are_warned_of():
    with pytest.warns(CalibrationWarning, match="pass subjects="):
        ConformalLayer(calibrator=made.fixed()).fit(*patients(40)[:3])


@pytest.mark.parametrize("seed", range(10))
def test_independent_rows_are_not_even_if_they_are_sorted(seed):
    torch.manual_seed(seed)
    numbers, labels = made.numbers(600), made.labels(600, prior=[0.5, 0.2, 0.1, 0.1, 0.05, 0.05])
    orders = [(numbers, torch.arange(600)), (numbers, numbers[0][:, 0].abs().argsort()), (labels, labels[2].argsort())]
    with warnings.catch_warnings(action="error", category=CalibrationWarning):
        for rows, order in orders:
            ConformalLayer(calibrator=made.fixed(kernel=None)).fit(*(part[order] for part in rows))
