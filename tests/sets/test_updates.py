"""Cutoffs that follow new rows, and the alarm."""

import copy
import io
import pickle
import threading
import warnings

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn

from tests.model.toys import assert_same, loader
from tests.sets import made
from tests.simulation import STANDARD_ERRORS, assert_mean_between
from torch_speedcp import CalibrationWarning, ConformalHead, ConformalLayer, baselines, plots
from torch_speedcp._calibrators.online import alarm


def quick(**options):
    return ConformalLayer(calibrator=made.fixed(kernel=None), **options)


def noisy(n, factor=1.0, bias=0.0, n_targets=1):
    z, output, target = made.numbers(n, n_targets)
    return z, output, output + bias + factor * (target - output)


def follow(layer, rows, size=25, groups=None, **options):
    """The sets that are issued for each batch, before its targets are given."""
    issued = []
    for start in range(0, len(rows[0]), size):
        z, output, target, group = (None if each is None else each[start : start + size] for each in (*rows, groups))
        issued.append(layer(z, output, group))
        layer.update(z, output, target, groups=group, sets=issued[-1], **options)
    return issued


def covered(issued, target):
    parts = target.split([len(each.cutoff) for each in issued])
    return torch.cat([each.covers(part) for each, part in zip(issued, parts, strict=True)]).double()


def assert_covers(hits, expected=0.9):
    error = STANDARD_ERRORS * (expected * (1 - expected) / len(hits)) ** 0.5
    assert (hits.mean(0) - expected).abs().max() <= error


def interval_score(issued, target):
    lower, upper = (torch.cat([getattr(each, side) for each in issued]) for side in ("lower", "upper"))
    return float((upper - lower + 20 * ((lower - target).clamp(min=0) + (target - upper).clamp(min=0))).mean())


@pytest.mark.parametrize("factor", [10, 0.1])
@pytest.mark.parametrize("options", [{}, {"score": "learned"}, {"tails": (0.03, 0.07)}])
def test_a_tenfold_jump_is_caught_up_with_finite_sets(factor, options):
    layer, rows = ConformalLayer(**options).fit(*noisy(600)), noisy(1100, factor)
    issued = follow(layer, rows)
    assert all(each.size.isfinite().all() for each in issued)
    assert_covers(covered(issued, rows[2])[400:])


@pytest.mark.parametrize("score", ["scaled", "cqr"])
def test_a_models_own_spread_is_followed(score):
    def rows(n, factor):
        z, output, target = noisy(n, factor)
        spread = 0.2 + z[:, :1].abs()
        parts = [output, spread] if score == "scaled" else [output - 2 * spread, output + 2 * spread]
        return z, torch.stack(parts, -1), target

    later = rows(1200, 4)
    assert_covers(covered(follow(quick(score=score).fit(*rows(500, 1)), later), later[2])[400:])


@pytest.mark.parametrize("options", [{}, {"score": "aps"}, {"groups": "label"}, {"groups": "predicted_label"}])
def test_a_classifier_that_gets_worse_is_followed(options):
    (z, logits, target), layer = made.labels(2000), quick(**options).fit(*made.labels(600))
    later = z, logits + 3 * torch.randn_like(logits), target
    assert made.share(layer(*later[:2]).covers(target)) < 0.8
    assert_covers(covered(follow(layer, later), target)[800:])


def test_multilabel_rows_and_joint_targets_are_followed():
    z, logits, target = made.flags(1600)
    issued = follow(quick(task="multilabel").fit(*made.flags(500)), (z, logits - 2, target))
    assert_covers(covered(issued, target)[800:])
    rows = noisy(1200, 5, n_targets=3)
    issued = follow(quick(multi_target="joint").fit(*noisy(500, n_targets=3)), rows)
    assert_covers(covered(issued, rows[2]).amin(1)[400:])


def test_the_centre_follows_a_bias():
    layer, rows = quick().fit(*noisy(500)), noisy(1500, bias=5)
    last = follow(layer, rows)[-1]
    assert float(last.offset.mean()) == pytest.approx(5, abs=0.5)
    torch.testing.assert_close(last.upper, last.prediction + last.offset + last.cutoff[:, None])
    assert torch.equal(last.prediction, rows[1][-25:])
    assert last.size.mean() < 5


def test_updates_cost_little_where_nothing_drifts():
    layer, rows = ConformalLayer().fit(*noisy(1000)), noisy(4000)
    frozen = interval_score([layer(*rows[:2])], rows[2])
    assert interval_score(follow(layer, rows, 50), rows[2]) <= 1.02 * frozen


def always_outside(sets, step, group):
    return (sets.upper + 0.01).clamp(-20, 20)


def in_the_middle(sets, step, group):
    return ((sets.lower + sets.upper) / 2).clamp(-20, 20)


def in_bursts(sets, step, group):
    return torch.randn(len(group), 1).clamp(-3, 3) * (6 if step // 15 % 2 else 0.1)


def one_group_outside(sets, step, group):
    return always_outside(sets, step, group).where(group[:, None] == 0, in_the_middle(sets, step, group))


@pytest.mark.parametrize("opponent", [always_outside, in_the_middle, in_bursts, one_group_outside])
def test_the_long_run_rate_holds_against_an_opponent_who_sees_the_sets(opponent):
    z, output, target = noisy(300)
    layer, debts = quick().fit(z, output, target, groups=torch.arange(300) % 2), torch.zeros(2).double()
    for step in range(200):
        z, output, group = torch.randn(40, 3), torch.zeros(40, 1), torch.arange(40) % 2
        sets = layer(z, output, group)
        target = opponent(sets, step, group)
        debts.index_add_(0, group, 0.9 - sets.covers(target)[:, 0].double())
        report = layer.update(z, output, target, groups=group, sets=sets)
    # θ passes 3 at D = 79, or later where the sum over all rows pulls the other way.
    assert debts.abs().max() < 200
    assert report.group_coverage == pytest.approx({number: 0.9 - float(debts[number]) / 4000 for number in (0, 1)})


def test_an_opponent_who_changes_sides_neither_escapes_nor_blows_up_the_sets():
    layer, output = (
        quick(tails=(0.05, 0.05)).fit(torch.randn(600, 3), torch.zeros(600), torch.randn(600)),
        torch.zeros(20),
    )
    for _ in range(150):
        sets = layer(z := torch.randn(20, 3), output)
        target = (sets.upper + 0.01).where(sets.upper < 4.99, (sets.lower - 0.01).where(sets.lower > -4.99, 0.0))
        report = layer.update(z, output, target, sets=sets)
        assert sets.size.max() <= 30
    assert report.coverage > 0.9 - 2 * 100 / 3000  # θ passes 3 at D = 79, and a batch adds 20


@pytest.mark.parametrize("overlap", [False, True])
def test_a_rare_group_keeps_its_coverage(overlap):
    def rows(n, share=0.03):
        is_rare = torch.rand(n) < share
        return *noisy(n, 1 + 4.0 * is_rare[:, None]), torch.stack(
            [is_rare, torch.rand(n) < 0.5], 1
        ) if overlap else is_rare.long()

    runs = []
    for _ in range(8):
        layer, (z, output, target, groups), shares = quick().fit(*rows(3000)), rows(1000, 1), []
        for later in (rows(1), rows(1600, 0)):
            layer.update(*later[:3], groups=later[3])
            shares.append(made.share(layer(z, output, groups).covers(target)))
        runs.append(shares)
    assert_mean_between(runs, 0.9, 0.92, resolution=0.06)


def test_rare_classes_keep_their_coverage():
    prior, (z, logits, target) = [0.9] + [0.01] * 10, made.labels(3000, prior=[0.9] + [0.1] * 10)
    layer = quick(groups="label").fit(*made.labels(4000, prior=prior))
    logits = logits - torch.tensor([0] + [10.0] * 10).clamp(min=1).log()
    follow(layer, made.labels(2000, prior=prior), 500)
    # Each class has about 60 rows, which leaves an error of 0.012 in the mean of ten.
    assert made.share(layer(z, logits).covers(target)[target > 0]) > 0.9 - STANDARD_ERRORS * 0.014


def test_the_issued_sets_may_come_in_other_batches():
    layer, (z, output, target) = quick().fit(*noisy(300)), noisy(90, 2)
    first, earlier, second = layer(z[:40], output[:40]), layer.update(*noisy(10)), layer(z[40:], output[40:])
    layer.update(z[:10], output[:10], target[:10], sets=first.take(slice(10)))
    report = layer.update(z[10:], output[10:], target[10:], sets=[first.take(slice(10, None)), second])
    assert 100 * report.coverage - 10 * earlier.coverage == pytest.approx(float(covered([first, second], target).sum()))
    with pytest.raises(ValueError, match="own alpha"):
        layer.update(z, output, target, sets=layer(z, output, alpha=0.5))


def test_the_test_log_judges_the_sets_from_before_a_steps_update():
    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.hits = nn.Linear(3, 1), []

        def forward(self, x):
            return self.net(x)

        def test_step(self, batch):
            self.hits.append(self.predict_set(batch).covers(batch[1]))
            self.predict_set.update(batch)

    model, x = Module(), torch.randn(900, 3)
    y = model(x).detach() + torch.randn(900, 1) * 3.0 ** (torch.arange(900)[:, None] // 300)
    head = ConformalHead(loader(x[:300], y[:300]), randomize=False)
    head.calibrate(model)
    trainer = L.Trainer(callbacks=[head], logger=False, enable_progress_bar=False)
    (log,) = trainer.test(model, loader(x[300:], y[300:], batch_size=150), verbose=False)
    assert log["test_coverage"] == pytest.approx(made.share(torch.cat(model.hits)))


def test_late_targets_are_judged_by_the_sets_that_were_issued():
    layer, rows, waiting, issued = quick().fit(*noisy(500)), noisy(3000, 4), [], []
    for batch in zip(*(part.split(25) for part in rows), strict=True):
        issued.append(layer(*batch[:2]))
        waiting.append((batch, issued[-1]))
        if len(waiting) > 10:
            batch, sets = waiting.pop(0)
            report = layer.update(*batch, sets=sets)
    hits = covered(issued, rows[2])
    assert report.coverage == pytest.approx(float(hits[: report.n_rows].mean()))
    assert_covers(hits[1500:])


def test_a_horizon_may_have_only_some_of_its_targets():
    layer, rows = quick(ignore_index=torch.nan).fit(*noisy(500, n_targets=2)), noisy(2000, 3, n_targets=2)
    target = rows[2].masked_fill(torch.rand(2000, 2) < 0.4, torch.nan)
    target[:25] = torch.nan
    assert_covers(covered(follow(layer, (*rows[:2], target)), rows[2])[1000:])


@pytest.mark.parametrize("make", [noisy, made.labels])
@pytest.mark.parametrize("how", ["state", "pickle"])
def test_a_reloaded_layer_goes_on_exactly_as_the_live_one(make, how):
    live, later = ConformalLayer(score="aps" if make is made.labels else None).fit(*make(400)), make(400)
    follow(live, make(350))
    if how == "pickle":
        loaded = pickle.loads(pickle.dumps(live))
    else:
        torch.save(live.state_dict(), file := io.BytesIO())
        (loaded := ConformalLayer()).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for one, other in zip(follow(live, later), follow(loaded, later), strict=True):
        assert_same(one, other, tolerance=0)
    assert repr(live.update(*later)) == repr(loaded.update(*later))


def test_memory_is_bounded():
    layer, sizes = quick().fit(*noisy(300)), []
    for _ in range(3):
        follow(layer, noisy(30_000), 3000)
        sizes.append(len(pickle.dumps(layer)))
    assert sizes[2] < 1.1 * sizes[0]


def test_an_update_that_fails_or_only_watches_changes_no_set():
    layer, (z, output, target) = quick().fit(*noisy(300)), noisy(100, 5)
    twin = copy.deepcopy(layer)
    with pytest.raises(ValueError, match="target is NaN in row 99"):
        layer.update(z, output, target.index_fill(0, torch.tensor(99), torch.nan))
    with pytest.raises(ValueError, match="sets must be what was returned for these 100 rows"):
        layer.update(z, output, target, sets=copy.deepcopy(layer)(z[:5], output[:5]))
    report = layer.update(z, output, target, adapt=False)
    assert (report.alarm, report.n_rows) == (True, 100)
    assert_same(layer(z, output), twin(z, output), tolerance=0)
    assert "long-run" not in layer.summary()
    layer.update(z, output, target)
    assert "guarantee: long-run coverage 0.9" in layer.summary()


def test_threads_predict_during_updates():
    layer, rows, done, sizes = quick().fit(*noisy(300)), noisy(700, 3), threading.Event(), []

    def predict():
        while not done.is_set():
            sizes.append(layer(rows[0][:5], rows[1][:5]).size)

    thread = threading.Thread(target=predict)
    thread.start()
    try:
        follow(layer, rows, 100)
        assert thread.is_alive()
    finally:
        done.set()
        thread.join()
    assert torch.cat(sizes).isfinite().all()


def test_the_alarm_is_rarely_false_however_often_one_looks():
    """One calibration's miss rate is Beta distributed, and the bets are read after every row."""
    generator, n, fired = np.random.default_rng(0), 200, 0
    for _ in range(400):
        missed = generator.random(10_000) < generator.beta(20, 181)
        fired += alarm.bet(np.full(alarm.N_BETS, -np.inf), 0, missed, missed, 0.1, n, 1.0)[1]
    assert fired <= 0.05 * 400


@pytest.mark.parametrize("seed", range(3))
def test_the_alarm_is_quiet_until_the_noise_triples(seed):
    torch.manual_seed(seed)
    layer = ConformalLayer().fit(*noisy(700))
    assert not layer.update(*noisy(3000)).alarm
    assert layer.update(*noisy(200, 3)).alarm
    assert "alarm:" in layer.summary()


def test_the_alarm_sees_one_group():
    groups, layer = torch.arange(2000) % 10, quick()
    layer.fit(*noisy(2000), groups=groups)
    report = layer.update(*noisy(2000, 1 + 4.0 * (groups[:, None] == 3)), groups=groups, adapt=False)
    assert report.alarm
    assert min(report.recent_group_coverage, key=report.recent_group_coverage.get) == 3
    assert plots.plot_coverage_over_time(report).lines[0].get_xdata()[-1] == 2000


def test_drift_among_the_calibration_rows_is_warned_of():
    with pytest.warns(CalibrationWarning, match="update"):
        ConformalLayer().fit(*noisy(1000, torch.linspace(0.3, 3, 1000)[:, None]))
    with warnings.catch_warnings(action="error", category=CalibrationWarning):
        ConformalLayer().fit(*noisy(1000))
        ConformalLayer(task="regression").fit(torch.randn(600, 3), torch.zeros(600), (0.7 * torch.randn(600)).round())


def test_what_cannot_be_updated_is_refused():
    rows, images = noisy(300), made.images(40, 4, 4)
    for layer, given in [
        (ConformalLayer().fit(*rows, subjects=torch.arange(300) // 5), rows),
        (quick().fit(*images), images),
    ]:
        with pytest.raises(ValueError, match="calibrate again on recent ones"):
            layer.update(*given)
    with pytest.raises(ValueError, match="leave calibrator= out"):
        ConformalLayer(calibrator=baselines.SplitCP()).fit(*rows).update(*rows)


def test_a_model_is_updated_with_its_batches():
    model, x = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1)), torch.randn(1000, 3)
    y = model(x).detach() + torch.randn(1000, 1)
    ConformalHead(loader(x[:400], y[:400])).calibrate(model)
    before = model.predict_set(x).size.mean()
    for batch in loader(x[400:], y[400:] + 4 * torch.randn(600, 1), batch_size=50):
        report = model.predict_set.update(batch, sets=model.predict_set(batch))
    assert (report.alarm, report.n_rows) == (True, 600)
    assert model.predict_set(x).size.mean() > 3 * before
    with pytest.raises(ValueError, match="with its targets"):
        model.predict_set.update(x)


@pytest.mark.parametrize(("issued", "given"), [((-1,), (-1, 1)), ((-1, 1), (-1,))])
def test_a_column_and_a_vector_of_outputs_update_alike(issued, given):
    wanted, rows = quick().fit(*noisy(300)), noisy(100, bias=2)
    layer = copy.deepcopy(wanted)
    follow(wanted, rows)
    for z, output, target in zip(*(part.split(25) for part in rows), strict=True):
        layer.update(z, output.view(given), target, sets=layer(z, output.view(issued)))
    assert_same(layer(*rows[:2]), wanted(*rows[:2]))


def test_sets_of_other_rows_are_warned_of():
    layer, rows = ConformalLayer().fit(*noisy(300)), noisy(20)
    sets, order = layer(*rows[:2]), torch.randperm(20)
    with pytest.warns(CalibrationWarning, match=r"another order.*sets\.take"):
        layer.update(*(part[order] for part in rows), sets=sets)
    with warnings.catch_warnings(action="error"):
        layer.update(*(part[order] for part in rows), sets=sets.take(order))
        layer.update(*(part[3:4] for part in rows), sets=sets.take(3))


def test_the_summary_keeps_a_groups_own_level():
    layer, groups = ConformalLayer(calibrator=made.fixed(group_alpha={1: 0.02})), torch.arange(300) % 2
    layer.fit(*noisy(300), groups=groups).update(*noisy(300), groups=groups)
    assert "long-run coverage 0.9, in each group, but at alpha = {1: 0.02}" in layer.summary()
