import pytest
import torch

from tests.model.toys import assert_same
from tests.sets import made
from tests.simulation import assert_mean
from torch_speedcp import CalibrationWarning, ConformalLayer, metrics
from torch_speedcp._sets.task_types.multilabel import _fit_rescaling


@pytest.mark.parametrize(("options", "unknown"), [({}, 0), ({"score": "learned"}, 0), ({"ignore_index": -1}, 0.3)])
def test_a_set_holds_all_known_true_labels(options, unknown):
    def run(seed):
        z, output, target = made.flags(700)
        target = target.where(torch.rand_like(target) >= unknown, -1)
        layer = ConformalLayer(task="multilabel", seed=seed, **options).fit(z[:300], output[:300], target[:300])
        sets, target = layer(z[300:], output[300:]), target[300:]
        covered = (sets.mask | (target != 1)).all(1)[(target >= 0).any(1)]
        assert float(metrics.Coverage()(sets, target)) == pytest.approx(made.share(covered))
        return made.share(covered)

    assert_mean([run(seed) for seed in range(25)], 0.9, resolution=0.025)


def test_probabilities_give_the_sets_of_their_logits():
    z, logits, target = made.flags(200)
    options = {"task": "multilabel", "calibrator": made.fixed(randomize=False), "allow_empty": False}
    results = [
        ConformalLayer(**options).fit(z, out, target)(z + 0.1, out) for out in (logits, logits.double().sigmoid())
    ]
    assert_same(*results)
    assert torch.equal(results[0].prediction, logits > 0)
    assert results[0].size.min() == 1
    assert torch.equal(results[0].covers(target.bool()), (results[0].mask >= target).all(1))


def test_the_learned_rescaling_is_where_the_gradient_vanishes():
    _, logits, target = (part.double() for part in made.flags(300))
    target[::4, 2] = torch.nan
    values, known = _fit_rescaling(5 * logits, target).requires_grad_(), ~target.isnan()
    fitted = (values[0] * 5 * logits + values[1:])[known]
    loss = torch.nn.functional.binary_cross_entropy_with_logits(fitted, target[known], reduction="sum")
    (loss + (values - torch.eye(6)[0]).square().sum() / 2).backward()
    assert values.grad.abs().max() < 1e-4


def test_the_learned_score_says_what_it_cannot_use():
    layer = ConformalLayer(task="multilabel", score="learned", calibrator=made.fixed())
    with pytest.warns(CalibrationWarning, match="training= has no effect"):
        assert "learned:" in layer.fit(*made.flags(200), training=made.flags(100)).summary()
    with pytest.warns(CalibrationWarning, match="needs 30 tuning rows"):
        assert "learned:" not in layer.fit(*made.flags(40)).summary()


def test_each_error_names_the_option_that_mends_it():
    z, output, target = made.flags(100)
    with pytest.raises(ValueError, match='task="multilabel"'):
        ConformalLayer().fit(z, output, target)
    for mark, message in ((torch.nan, r'ignore_index=float\("nan"\)'), (-1, "ignore_index=")):
        target[5, 1] = mark
        with pytest.raises(ValueError, match=rf"in row 5.*{message}"):
            ConformalLayer(task="multilabel").fit(z, output, target)
        assert "multilabel" in ConformalLayer(task="multilabel", ignore_index=mark).fit(z, output, target).summary()
