"""Every public call gives on the device what it gives on the CPU.

To cover a new call, add a line to ``CALLS``. To cover a new kind of model or option, add one to ``jobs.JOBS``.
"""

import copy
import io

import lightning.pytorch as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from matplotlib.figure import Figure
from torch.utils.data import DataLoader

from tests import fake_device
from tests.device import jobs
from tests.device.jobs import JOBS, assert_alike, moved
from tests.lightning_layer import modules
from tests.model.toys import loader, untuned
from tests.sets import made
from torch_speedcp import (
    ConformalHead,
    ConformalLayer,
    SpeedCP,
    baselines,
    embeddings,
    lambda_path,
    load_calibration,
    metrics,
    plots,
    save_calibration,
)

pytestmark = pytest.mark.filterwarnings("ignore")
DEVICES = ("fake", "cpu")


def sets_of(job):
    return job.model.predict_set(job.batch)


def saved_and_opened(value, weights_only=True):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=weights_only)


def judged(metric, job, device):
    return metric.to(device)(sets_of(job), moved(job.target, device))


#: Each takes a calibrated job, its sets and its device.
CALLS = {
    "predict_set": lambda job, sets, device: sets,
    "a moved batch": lambda job, sets, device: job.model.predict_set(moved(job.batch, device), alpha=[0.1, 0.3]),
    "a loader": lambda job, sets, device: job.model.predict_set(
        DataLoader([job.batch] * 2, None, collate_fn=copy.copy)
    ),
    "size": lambda job, sets, device: sets.size,
    "covers": lambda job, sets, device: [sets.covers(job.target), sets.covers(moved(job.target, device))],
    "scores": lambda job, sets, device: getattr(sets, "scores", 0),
    "text": lambda job, sets, device: len(repr(sets) + job.model.predict_set.summary()) > 0,
    "indexing": lambda job, sets, device: [sets[2:5], sets[moved(torch.tensor([4, 1]), device)]],
    "cat": lambda job, sets, device: type(sets).cat([sets, sets[:3]]),
    "to_frame": lambda job, sets, device: sets[:5].to_frame(),
    "to": lambda job, sets, device: sets.to("cpu").to(device),
    "torch.save": lambda job, sets, device: saved_and_opened(sets),
    "Coverage": lambda job, sets, device: metrics.Coverage().to(device)(sets, moved(job.target, device)),
    "SetSize": lambda job, sets, device: metrics.SetSize().to(device)(sets, moved(job.target, device)),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_calls_on_each_job(name):
    job = JOBS[name]()
    on_device, on_cpu = (job.calibrated_on(device) for device in DEVICES)
    device_sets = sets_of(on_device)
    cpu_sets = sets_of(on_cpu)
    assert device_sets.cutoff.device.type == "fake"
    for call_name, call in CALLS.items():
        try:
            assert_alike(call(on_device, device_sets, "fake"), call(on_cpu, cpu_sets, "cpu"))
        except Exception as error:
            error.add_note(f"This was in the call {call_name!r}.")
            raise


def on_both(job, call):
    assert_alike(*(call(job.calibrated_on(device), device) for device in DEVICES))


def test_the_calls_for_numbers():
    def calls(job, device):
        predictor = job.model.predict_set
        batch = moved(job.batch, device)
        sets = predictor(batch)
        quantiles = predictor.quantiles(batch, moved(torch.tensor([0.25, 0.5]), device))
        x, y = batch
        return [
            quantiles,
            predictor.cdf(batch, y),
            predictor.p_values(batch),
            sets.transformed(torch.exp),
            metrics.CRPS([0.25, 0.5]).to(device)(quantiles, y),
            metrics.GroupCoverage().to(device)(sets, y, groups=x[:, 0] > 0),
            judged(metrics.IntervalScore(), job, device),
            judged(metrics.SizeStratifiedCoverage(), job, device),
            judged(metrics.CellCoverage(), job, device),
            judged(metrics.WorstSlabCoverage(n_directions=10), job, device),
            predictor.update(batch, sets=sets).coverage,
            predictor(batch),
        ]

    on_both(jobs.numbers(distribution=True), calls)


def test_the_calls_for_labels():
    def calls(job, device):
        sets = sets_of(job)
        batch = moved(job.batch, device)
        p_values = job.model.predict_set.p_values(batch[0])
        return [sets.labels, p_values, job.model.predict_set.update(batch, sets=sets).coverage, sets_of(job)]

    on_both(jobs.labels(), calls)
    on_both(jobs.flags(), lambda job, device: judged(metrics.Recall(), job, device))


def test_groups_and_features_that_come_with_a_request():
    def call(job, device):
        x, _ = moved(job.batch, device)
        return job.model.predict_set(x, groups=x[:, 1] > 0, features=x[:, 2:])

    on_both(jobs.numbers(groups=lambda batch: batch[0][:, 0] > 0, features=lambda batch: batch[0][:, :2]), call)


def test_compare():
    job = jobs.labels()
    test_batch = jobs.labels().batch

    def table(device):
        return job.head().compare(job.model.to(device), [test_batch], groups=jobs.side_of).to_frame()

    assert_alike(*map(table, DEVICES))


def test_the_plots_take_tensors_on_the_device():
    job = jobs.numbers(distribution=True).calibrated_on("fake")
    predictor = job.model.predict_set
    x, y = moved(job.batch, "fake")
    sets = predictor(x)
    images = jobs.pixels().calibrated_on("fake")
    axes = Figure().subplots(6)
    plots.plot_intervals(sets, y, x=x[:, 0], ax=axes[0])
    plots.plot_cell_coverage({"sets": sets}, y, groups=x[:, 0] > 0, ax=axes[1])
    plots.plot_latent_map(sets.latent, sets.cutoff, ax=axes[2])
    plots.plot_quantile_levels(predictor.quantiles(x, [0.2, 0.8]), y, [0.2, 0.8], ax=axes[3])
    plots.plot_coverage_over_time(predictor.update((x, y)), ax=axes[4])
    plots.plot_set_sizes(sets_of(images), target=images.target.to("fake"), ax=axes[5])
    assert all(axis.has_data() for axis in axes)


@pytest.mark.parametrize(("before", "after"), [("fake", "cpu"), ("cpu", "fake"), ("fake", "fake")])
def test_a_calibration_moves_between_devices(before, after, tmp_path):
    job = jobs.numbers()
    expected = sets_of(job.calibrated_on("cpu"))
    model = job.calibrated_on(before).model
    save_calibration(model, tmp_path / "calibration.pt")
    load_calibration(job.model.to(after), tmp_path / "calibration.pt")
    for restored in (job.model, copy.deepcopy(model), saved_and_opened(model, weights_only=False), model):
        assert_alike(restored.to(after).predict_set(job.batch), expected)


def test_a_layer_and_the_calibrators_take_tensors_on_the_device():
    rows = made.numbers(200)

    def calls(device):
        z, output, target = moved(rows, device)
        groups = z[:, 0] > 0
        layer = ConformalLayer(calibrator=untuned(), distribution=True).to(device)
        layer.fit(z, output, target, groups=groups, features=z[:, 1:2])
        points = {"groups": groups, "features": z[:, 1:2]}
        restored = ConformalLayer()
        restored.load_state_dict(saved_and_opened(layer.to(device).state_dict()))
        results = [
            restored(z, output, **points),
            layer.quantiles(z, output, [0.5], **points),
            layer.cdf(z, output, target, **points),
            layer.p_values(z[:9], output[:9], target[:9], groups=groups[:9], features=z[:9, 1:2]),
            layer.update(z, output, target, **points).coverage,
            ConformalLayer(calibrator=untuned()).fit(z, output, target, subjects=moved(torch.arange(200) // 2, device))(
                z, output
            ),
        ]
        scores = (target - output).abs()
        speedcp = SpeedCP(gamma=0.5, lam=1.0, embedding=embeddings.PCA(2)).fit(z, scores)
        results += [
            speedcp.cutoff(z, u=torch.zeros(200).to(device)),
            speedcp.transform(z),
            speedcp.local_coverage(z[:5]),
        ]
        results += [calibrator.fit(z, scores).cutoff(z[:5]) for calibrator in (baselines.SplitCP(), baselines.RLCP())]
        return [*results, lambda_path(z, scores, gamma=0.5, lam_min=1.0).knots]

    assert_alike(*map(calls, DEVICES))


def test_a_trainer_fits_tests_and_predicts(tmp_path):
    def run(device):
        L.seed_everything(0, verbose=False)
        model = modules.Module()
        best = ModelCheckpoint(tmp_path / device, monitor="val_loss")
        settings = fake_device.lightning() if device == "fake" else {}
        trainer = modules.trainer(
            tmp_path, modules.head(groups=lambda batch: batch[0].numpy()[:, 0] > 0), best, **settings
        )
        test = loader(*modules.TEST)
        trainer.fit(model, loader(*modules.TRAINING), test)
        logged = trainer.test(model, test, ckpt_path="best", verbose=False)
        return [logged, trainer.predict(model, test), model.predict_set(modules.TEST)]

    assert_alike(*map(run, DEVICES))


@pytest.mark.parametrize("name", ["numbers", "weighted targets", "probabilities", "pixels", "pooled atoms", "nodes"])
def test_a_batch_and_a_request_cost_at_most_ten_blocking_reads(name):
    job = JOBS[name]()
    job.model.to("fake").eval()
    batch = moved(job.batch, "fake")
    reads = []
    for n_batches in (1, 3):
        with fake_device.counting() as counts:
            ConformalHead([batch] * n_batches, calibrator=untuned(), **job.options).calibrate(job.model)
        reads.append(counts["syncs"])
    with fake_device.counting() as of_the_model:
        job.model(*((batch.x, batch.edge_index) if name == "nodes" else batch[:-1]))
    allowed = 10 + of_the_model["syncs"]
    assert (reads[1] - reads[0]) / 2 <= allowed
    with fake_device.counting() as counts:
        job.model.predict_set(batch)
    assert counts["syncs"] <= allowed
