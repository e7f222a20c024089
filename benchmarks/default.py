"""The default path on the embeddings of trained networks:  python -m benchmarks.default [--score learned]"""

import argparse
import warnings

import numpy as np
import torch

from benchmarks.common import clarabel_solve, kernel_product, seconds
from benchmarks.networks import TABLES, Frozen, Replay, frozen
from torch_speedcp import CalibrationWarning, ConformalHead


def measure(name: str, rows: Frozen, score: str | None, repeats: int = 7) -> list[float]:
    """Floors for a set, the same without draws, and the calibration in solves by Clarabel."""
    model, task = Replay(), "regression" if rows.held_out[2].is_floating_point() else "classification"
    options = {"score": score, "training_loader": [rows.training]} if score else {}
    head = ConformalHead([rows.held_out], task=task, embed=lambda _, batch: batch[0], progress=False, **options)
    solve, calibration = seconds(clarabel_solve(), lambda: head.calibrate(model), repeats=max(1, repeats // 2))
    calibrator = model.predict_set.calibrators[0]
    points, z = calibrator.transform(rows.test[0]), calibrator.transform(rows.held_out[0][: calibrator.n_calibration_])
    model.predict_set(rows.test, randomize=False)  # the first call builds the working sets
    floor, drawn, fixed = seconds(
        lambda: kernel_product(points, z, z[:, 0]),
        lambda: model.predict_set(rows.test),
        lambda: model.predict_set(rows.test, randomize=False),
        repeats=repeats,
    )
    print(
        f"{name:18} a set {drawn / len(points) * 1e6:5.1f} µs, {drawn / floor:4.1f} floors; not randomised "
        f"{fixed / floor:4.1f} floors; calibration {calibration:.2f} s, {calibration / solve:.1f} solves",
        flush=True,
    )
    return [drawn / floor, fixed / floor, calibration / solve]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--score", choices=["learned"])
    score = parser.parse_args().score
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CalibrationWarning)
    worst = np.max([measure(name, frozen(name), score) for name in TABLES], axis=0)
    print("At worst {:.1f} floors, {:.1f} not randomised, and {:.1f} solves".format(*worst))
