import warnings

import pytest
import torch

from tests.model.toys import assert_same
from tests.sets import made
from tests.simulation import assert_mean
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

    assert_mean([run(seed) for seed in range(40)], 0.9, resolution=0.04)


def test_names_serve_as_well_as_numbers_and_the_summary_states_the_unit():
    *rows, subject = patients(40)
    layer = ConformalLayer().fit(*rows, subjects=[f"patient {number}" for number in subject.tolist()])
    assert "a random row of a new subject" in layer.summary()
    assert "28 to calibrate, 180 to tune" in layer.summary()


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
