import lightning.pytorch as L
import torch

from tests.simulation import STANDARD_ERRORS


def assert_covers(model, batches, target, layer):
    """Coverage of 0.9 within the error of one calibration and one test set, with the embedding at ``layer``."""
    covered = [model.predict_set(batch).covers(target(batch)) for batch in batches]
    rows = torch.cat([each.reshape(len(each), -1).double().mean(1) for each in covered])
    error = (0.09 / model.predict_set.calibrators[0].n_calibration_ + 0.09 / len(rows)) ** 0.5
    assert STANDARD_ERRORS * error < 0.1
    assert abs(rows.mean() - 0.9) <= STANDARD_ERRORS * error
    assert layer in model.predict_set.summary().splitlines()[1]


def trainer(*callbacks, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return L.Trainer(callbacks=list(callbacks), **quiet | {"max_epochs": 2} | settings)
