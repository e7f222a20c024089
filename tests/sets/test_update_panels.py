"""Updates on many series at once: large and sorted batches, late targets, zeros and counts, and where alarms fire."""

import copy
import io
from collections import deque
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from tests.sets import made
from tests.simulation import STANDARD_ERRORS
from torch_speedcp import CalibrationWarning, ConformalLayer, Intervals, baselines, plots
from torch_speedcp._calibrators.online import levels
from torch_speedcp._calibrators.online.groups import Members


def quick(**options):
    return ConformalLayer(calibrator=made.fixed(kernel=None), task="regression", **options)


def step(spreads):
    """One row for each of the ``spreads``: an embedding, a prediction and a target."""
    z = torch.randn(len(spreads), 3)
    return z, z[:, 0], z[:, 0] + spreads * torch.randn(len(spreads))


def follow(layer, steps, groups=None, delay=0):
    """Return each step's sets. Its targets are given to update once ``delay`` more steps have been predicted."""
    issued = []
    waiting = deque()
    for rows in steps:
        issued.append(layer(*rows[:2], groups))
        waiting.append((rows, issued[-1]))
        if len(waiting) > delay:
            rows, sets = waiting.popleft()
            layer.update(*rows, groups=groups, sets=sets)
    return issued


def hits(issued, steps):
    """(steps, rows of a step)."""
    return torch.stack([sets.covers(rows[2]) for sets, rows in zip(issued, steps, strict=True)]).double()


def interval_score(issued, steps):
    sets = Intervals.cat(issued)
    target = torch.cat([rows[2] for rows in steps])
    return float((sets.size + 20 * ((sets.lower - target).clamp(min=0) + (target - sets.upper).clamp(min=0))).mean())


def error_of(n_rows):
    return STANDARD_ERRORS * (0.09 / n_rows) ** 0.5


def test_the_implicit_step_minimises_the_pinball_loss_near_the_old_estimate():
    rng = np.random.default_rng(0)
    members = Members.of(rng.integers(0, 4, 60))
    values = rng.normal(size=60).round(1)
    estimates = rng.normal(size=(4, 3))
    steps = np.tile([0.01, 0.3, 50.0], (4, 1))
    solutions = levels._implicit_step(estimates, steps, members, values, 0.23 * members.sizes)
    for place in np.ndindex(4, 3):
        group_values = values[members.slots == place[0]]

        def loss(q, place=place, values=group_values):
            return (np.maximum(values - q, 0) + 0.23 * q).sum() + (q - estimates[place]) ** 2 / (2 * steps[place])

        best = minimize_scalar(loss, bounds=(-9, 9), method="bounded", options={"xatol": 1e-9}).x
        assert solutions[place] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(("size", "n_steps", "delay"), [(1, 300, 0), (20, 150, 50), (2000, 12, 3), (100_000, 2, 0)])
def test_updating_does_no_harm_to_steady_rows(size, n_steps, delay):
    layer = quick().fit(*step(torch.ones(2000)))
    steps = [step(torch.ones(size)) for _ in range(n_steps)]
    frozen = interval_score([layer(*rows[:2]) for rows in steps], steps)
    issued = follow(layer, steps, delay=delay)
    assert interval_score(issued, steps) <= 1.02 * frozen
    assert abs(hits(issued, steps).mean() - 0.9) <= error_of(min(2000, size * n_steps))
    if size >= 2000:
        assert (hits(issued, steps).mean(1) - 0.9).abs().max() <= 2**0.5 * error_of(2000)


def test_small_batches_after_a_very_large_one_are_followed_as_fast():
    layer = quick().fit(*step(torch.ones(1000)))
    follow(layer, [step(torch.full((50_000,), 1.5))])
    steps = [step(torch.full((25,), 10.0)) for _ in range(50)]
    assert abs(hits(follow(layer, steps), steps)[16:].mean() - 0.9) <= error_of(850)


def test_the_order_within_a_batch_does_not_matter():
    """The calibration does not know the spreads, so sorted rows begin with hits and end with misses."""
    spreads = torch.linspace(0.2, 3, 1000)
    in_order = quick().fit(*step(spreads[torch.randperm(1000)]))
    shuffled = copy.deepcopy(in_order)
    for _ in range(6):
        rows = step(spreads)
        order = torch.randperm(1000)
        report = in_order.update(*rows)
        shuffled.update(*(values[order] for values in rows))
    assert not report.alarm
    z, output, _ = step(spreads)
    # They differ only by the draws between two neighbouring scores.
    torch.testing.assert_close(in_order(z, output).size, shuffled(z, output).size, rtol=0.02, atol=0)


def test_a_sorted_step_may_come_in_small_batches():
    spreads = torch.linspace(0.2, 3, 1000)
    layer = quick().fit(*step(spreads[torch.randperm(1000)]))
    steps = [step(spreads) for _ in range(8)]
    frozen = interval_score([layer(*rows[:2]) for rows in steps], steps)
    issued = []
    for rows in steps:
        issued.append(layer(*rows[:2]))
        for batch in torch.arange(1000).split(50):
            layer.update(*(values[batch] for values in rows), sets=issued[-1].take(batch))
    assert interval_score(issued, steps) <= 1.02 * frozen
    assert abs(hits(issued, steps).mean() - 0.9) <= error_of(1000)


def named_panel(n_series=12):
    names = torch.arange(n_series)
    spreads = torch.linspace(0.2, 1, n_series)
    return quick().fit(*step(spreads.repeat(100)), groups=names.repeat(100)), names, spreads


def test_a_series_whose_noise_jumps_is_covered_again_and_leaves_the_others_alone():
    covered = []
    for run in range(3):
        layer, names, spreads = named_panel()
        twin = copy.deepcopy(layer)
        calm = [step(spreads) for _ in range(90)]
        factors = torch.where(names == 3, 4.0, 1.0)
        steps = calm[:20] + [(z, output, output + factors * (target - output)) for z, output, target in calm[20:]]
        issued = follow(layer, steps, names, delay=7)
        covered.append(hits(issued, steps)[50:, 3])
        if run == 0:
            ratios = Intervals.cat(issued).size / Intervals.cat(follow(twin, calm, names, delay=7)).size
            assert (ratios.view(90, 12)[:, names != 3].mean(1) - 1).abs().max() < 0.1
    assert torch.cat(covered).mean() >= 0.9 - error_of(120)


@pytest.mark.parametrize("trouble", ["a large new series", "a spike"])
def test_one_series_leaves_the_widths_of_the_others_alone(trouble):
    layer, names, spreads = named_panel(3)
    twin = copy.deepcopy(layer)
    for day in range(30):
        z, output, target = step(spreads.repeat(10))
        groups = names.repeat(10)
        twin.update(z, output, target, groups=groups)
        if trouble == "a spike":
            layer.update(z, output, target + 1e9 * (day == 25) * (torch.arange(30) == 0), groups=groups)
            continue
        new_rows = step(torch.full((100,), 1000.0))
        rows = [torch.cat(pair) for pair in zip((z, output, target), new_rows, strict=True)]
        groups = torch.cat([groups, torch.full((100,), 7)])
        if day == 0:
            with pytest.warns(CalibrationWarning, match="infinite"):
                layer.update(*rows, groups=groups)
        else:
            report = layer.update(*rows, groups=groups)
    sizes = [calibrated(z, output, names.repeat(10)).size for calibrated in (layer, twin)]
    torch.testing.assert_close(*sizes, rtol=0.15, atol=0)
    if trouble == "a large new series":
        assert abs(report.group_coverage[7] - 0.9) <= error_of(3000)


def test_drift_in_all_of_many_small_groups_is_noticed_at_once():
    """Each of the 60 groups has only five rows before the coverage is counted."""
    layer, names, spreads = named_panel(60)
    steps = [step(2 * spreads) for _ in range(25)]
    assert hits(follow(layer, steps, names), steps)[5:].mean() >= 0.9 - error_of(1200)


@pytest.mark.filterwarnings("ignore:.*intervals will be empty")
@pytest.mark.parametrize(("score", "blur"), [(None, 0), (None, 0.02), ("learned", 0)])
def test_certain_rows_do_not_make_the_others_miss(score, blur):
    """The sun gives exactly nothing at night, which the model predicts up to its ``blur``."""
    hour = torch.arange(24 * 150) % 24
    sun = ((hour - 6) / 12 * torch.pi).sin().round(decimals=4).clamp(min=0)
    z = torch.stack([(hour * torch.pi / 12).sin(), (hour * torch.pi / 12).cos(), torch.randn(len(hour))], 1)
    rows = z, 10 * sun + blur * z[:, 2], 10 * sun * (1 + 0.2 * torch.randn(len(hour))).clamp(min=0)
    layer = ConformalLayer(bounds=(0, None), score=score).fit(*(values[:1200] for values in rows))
    days = list(zip(*(values[1200:].split(96) for values in rows), strict=True))
    covered = hits(follow(layer, days), days).view(-1, 24)
    is_light = sun[:24] > 0
    assert abs(covered[:, is_light].mean() - 0.9) <= error_of(1100)
    assert covered[:, ~is_light].mean() >= 0.9 - error_of(1300)


@pytest.mark.parametrize("allow_empty", [True, False])
@pytest.mark.parametrize("prediction", [0.0, 0.15])
def test_intervals_for_rare_demand_hold_a_whole_number_and_save_no_credit(prediction, allow_empty):
    def demand(n_rows, share):
        target = (torch.rand(n_rows) < share) * (1 + torch.poisson(torch.full((n_rows,), 2.0)))
        return torch.randn(n_rows, 3), torch.full((n_rows,), prediction), target

    layer = quick(bounds=(0, None), allow_empty=allow_empty).fit(*demand(1000, 0.03))
    sets = Intervals.cat(follow(layer, [demand(100, 0.03) for _ in range(40)])[1:])
    assert (sets.lower.ceil() <= sets.upper).all()
    assert sets.size.mean() < 1
    busy = [demand(100, 0.5) for _ in range(20)]
    assert hits(follow(layer, busy), busy)[5:].mean() >= 0.9 - error_of(1500)


def test_counts_that_are_forecast_by_counts_keep_their_ties():
    def counts(n_rows):
        return torch.randn(n_rows, 3), torch.ones(n_rows), torch.poisson(torch.ones(n_rows))

    steps = [counts(2000) for _ in range(15)]
    # The interval [0, 2] holds 0.92, and any narrower one only 0.37.
    assert hits(follow(quick().fit(*counts(2000)), steps), steps).mean(1).min() >= 0.92 - error_of(2000)


@pytest.mark.parametrize("options", [{}, {"score": "learned"}])
def test_the_kernel_and_the_learned_score_go_on_working(options):
    def rows(n_rows, factor):
        z = torch.randn(n_rows, 3)
        return z, torch.zeros(n_rows), factor * (0.1 + z[:, 0].square()) * torch.randn(n_rows)

    layer = ConformalLayer(**options).fit(*rows(1500, 1))
    z, output, _ = rows(500, 1)
    before = layer(z, output).size
    follow(layer, [rows(100, 3) for _ in range(20)])
    after = layer(z, output).size
    assert torch.corrcoef(torch.stack([before, after]))[0, 1] > 0.9
    assert 2 < after.median() / before.median() < 4


def test_the_shape_follows_noise_that_moves_to_other_inputs():
    def rows(n_rows, slope):
        z = torch.randn(n_rows, 3)
        return z, torch.zeros(n_rows), (slope * z[:, 0]).exp() * torch.randn(n_rows)

    layer = quick().fit(*rows(1000, 0))
    follow(layer, [rows(50, 0.7) for _ in range(40)])
    z, output, target = rows(4000, 0.7)
    covered = layer(z, output).covers(target)
    # One width for all would cover these two thirds at 1.00 and 0.73.
    assert made.share(covered[z[:, 0] < -0.43]) < 0.97
    assert made.share(covered[z[:, 0] > 0.43]) > 0.82


def outside(sets, groups, day):
    return (sets.upper + 0.01).clamp(-20, 20)


def inside(sets, groups, day):
    return ((sets.lower + sets.upper) / 2).clamp(-20, 20)


def by_group(sets, groups, day):
    is_attacked = groups[:, 0] if groups.ndim == 2 else groups == 0
    return outside(sets, groups, day).where(is_attacked, inside(sets, groups, day))


def by_turns(sets, groups, day):
    return (outside if day // 20 % 2 else inside)(sets, groups, day)


@pytest.mark.parametrize(
    ("opponent", "overlap", "delay"),
    [(by_group, False, 2), (by_turns, False, 2), (inside, True, 0), (by_group, True, 0), (by_turns, True, 0)],
)
def test_each_groups_debt_stays_small_against_an_opponent(opponent, overlap, delay):
    """Each group has 2,000 rows or more, so sets that never or always missed would be off by 0.1 or by 0.9."""
    numbers = torch.arange(30)
    groups = torch.stack([numbers % 3 == 0, numbers % 2 == 0], 1) if overlap else numbers % 3
    members = groups if overlap else torch.nn.functional.one_hot(groups).bool()
    members = torch.cat([members, torch.ones(30, 1, dtype=torch.bool)], 1).double()
    layer = quick().fit(*step(torch.ones(300)), groups=torch.cat([groups] * 10))
    debts = torch.zeros(members.shape[1]).double()
    waiting = deque()
    for day in range(240):
        z, output, _ = step(torch.ones(30))
        sets = layer(z, output, groups)
        target = opponent(sets, groups, day)
        debts += (0.9 - sets.covers(target).double()) @ members
        waiting.append(((z, output, target), sets))
        if len(waiting) > delay:
            rows, sets = waiting.popleft()
            layer.update(*rows, groups=groups, sets=sets)
    assert (debts / (240 * members.sum(0))).abs().max() < 0.05


def test_many_classes_are_each_followed():
    """With more than eight classes, most cutoffs of the calibration are only bounds."""
    layer = ConformalLayer(groups="label", calibrator=made.fixed()).fit(*made.labels(1500, 12))
    z, logits, target = made.labels(2400, 12)
    rows = z, logits + 2 * torch.randn_like(logits), target
    steps = list(zip(*(values.split(100) for values in rows), strict=True))
    assert abs(hits(follow(layer, steps), steps)[8:].mean() - 0.9) <= error_of(1600)


def test_each_group_keeps_its_own_alpha():
    groups = torch.arange(200) % 2
    layer = ConformalLayer(calibrator=made.fixed(kernel=None, group_alpha={1: 0.3}))
    layer.fit(*step(torch.ones(1000)), groups=groups.repeat(5))
    steps = [step(torch.full((200,), 3.0)) for _ in range(30)]
    covered = hits(follow(layer, steps, groups), steps)[10:]
    for group, expected in enumerate([0.9, 0.7]):
        assert abs(covered[:, groups == group].mean() - expected) <= STANDARD_ERRORS * (0.21 / 2000) ** 0.5


@pytest.mark.parametrize("kind", [baselines.SplitCP, baselines.NormalizedSplitCP, baselines.RLCP, baselines.PCP])
def test_a_baseline_can_be_watched(kind):
    groups = torch.arange(600) % 2
    layer = ConformalLayer(calibrator=kind()).fit(*step(torch.ones(600)), groups=groups)
    assert not layer.update(*step(torch.ones(600)), groups=groups, adapt=False).alarm
    assert 1 in layer.update(*step(1.0 + 4 * groups), groups=groups, adapt=False).alarms
    assert "long-run" not in layer.summary()


def test_alarms_name_the_group_and_the_row():
    shops = [f"shop ${number}" for number in range(50)]
    layer = quick().fit(*step(torch.ones(5000)), groups=shops * 100)
    spreads = torch.ones(50)
    for day in range(60):
        spreads[41] = 1 if day < 30 else 10
        report = layer.update(*step(spreads), groups=shops, adapt=False)
    assert list(report.alarms) == ["shop $41"]
    assert report.alarms["shop $41"] > 30 * 50
    assert report.alarms["shop $41"] % 50 == 42
    assert "group 'shop $41' at row" in layer.summary()
    assert [text.get_text() for text in plots.plot_coverage_over_time(report).texts] == ["shop $41"]

    torch.save(layer.state_dict(), file := io.BytesIO())
    loaded = ConformalLayer()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert loaded.update(*step(spreads), groups=shops, adapt=False).alarms == report.alarms


def test_an_alarm_within_a_long_batch_is_at_a_row_soon_after_the_change():
    layer = quick().fit(*step(torch.ones(1000)))
    report = layer.update(*step(torch.where(torch.arange(2000) < 1000, 1.0, 3.0)), adapt=False)
    assert 1000 < report.alarms[None] <= 1200


def test_the_stored_state_holds_no_row():
    def n_numbers(state):
        if isinstance(state, dict | list):
            return sum(map(n_numbers, state.values() if isinstance(state, dict) else state))
        return state.numel() if isinstance(state, torch.Tensor) else 1

    layer, names, spreads = named_panel(30)
    layer.update(*step(spreads), groups=names)
    before = n_numbers(layer.state_dict())
    follow(layer, [step(spreads.repeat(10)) for _ in range(20)], names.repeat(10))
    # Only the history grows, by five numbers for each 50 rows.
    assert n_numbers(layer.state_dict()) - before <= 5 * 6000 / 50


def test_transformed_sets_are_refused():
    layer = quick().fit(*step(torch.ones(300)))
    rows = step(torch.ones(10))
    with pytest.raises(ValueError, match="from before transformed"):
        layer.update(*rows, sets=layer(*rows[:2]).transformed(torch.exp))


@pytest.mark.parametrize("name", ["updated", "updated_labels"])
def test_an_updated_calibration_of_version_3_keeps_its_rows_only_until_it_adapts(name):
    path = Path(__file__).parents[1] / "stored" / "version_3" / f"{name}.pt"
    stored = torch.load(path, weights_only=True)
    weights = stored["state_dict"]
    z = torch.nn.functional.softplus(stored["inputs"] @ weights["0.weight"].T + weights["0.bias"])
    rows = z, z @ weights["2.weight"].T + weights["2.bias"], stored["sets"]["prediction"]
    old = stored["torch_speedcp"]["updates"]
    layer = ConformalLayer.load(path)

    report = layer.update(*(values[:0] for values in rows))
    covered, judged, _, _ = dict(old["counts"])[None]
    assert (report.n_rows, report.alarm, report.coverage) == (168, old["alarm"], covered / judged)
    layer.update(*rows, adapt=False)
    saved_again = ConformalLayer()
    saved_again.load_state_dict(layer.state_dict())
    torch.testing.assert_close(saved_again(*rows[:2]).cutoff, stored["sets"]["cutoff"])

    assert saved_again.update(*rows).n_rows == 168 + 16
    assert saved_again.state_dict()["_extra_state"]["updates"]["version_3_trackers"] == []
    assert saved_again(*rows[:2]).cutoff.isfinite().all()


@pytest.mark.parametrize("size", [30, 300])
def test_the_centre_follows_a_jump_that_is_far_wider_than_the_intervals(size):
    torch.manual_seed(0)
    layer = quick().fit(*step(torch.ones(300)))
    follow(layer, [step(torch.ones(size)) for _ in range(20)])
    steps = [step(torch.ones(size)) for _ in range(40)]
    steps = [(z, prediction, target + 30) for z, prediction, target in steps]
    issued = follow(layer, steps)

    # The ideal width is 3.3 around the new centre, and over 60 around the old one.
    late_sets = Intervals.cat(issued[-10:])
    assert float(late_sets.size.mean()) < 5
    assert abs(float(late_sets.offset.mean()) - 30) < 1
    assert float(hits(issued[-10:], steps[-10:]).mean()) > 0.9 - error_of(10 * size)


def test_sets_at_a_level_that_update_does_not_follow_come_with_a_warning(recwarn):
    layer = quick().fit(*step(torch.ones(300)))
    z, prediction, target = step(torch.ones(5))
    layer.update(z, prediction, target, adapt=False)
    recwarn.clear()
    layer(z, prediction, alpha=0.05)
    layer.update(z, prediction, target)
    layer(z, prediction, alpha=0.1)
    assert len(recwarn) == 0
    with pytest.warns(CalibrationWarning, match="own alpha = 0.1"):
        layer(z, prediction, alpha=[0.1, 0.05])
