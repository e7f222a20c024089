"""Calibrations in files: one of their own, or a Lightning checkpoint, under the same key."""

from __future__ import annotations

import os
import pickle
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_speedcp._model.predictor import SetPredictor, predictor_of
from torch_speedcp._model.reader import Code

KEY = "torch_speedcp"


def save_calibration(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the model's calibration, without its weights. An interrupted write leaves the old file whole."""
    predictor = predictor_of(model)
    if predictor is None:
        raise ValueError(
            "this model has no calibration to save; fit it with ConformalHead or call head.calibrate(model)"
        )
    predictor._require_current()
    if _holds_something_else(Path(path)):
        raise FileExistsError(f"{path} holds a checkpoint or other data, which this would destroy; choose another path")
    with replacing(path) as draft:
        torch.save({KEY: predictor._state_dict()}, draft)


def load_calibration(
    model: nn.Module,
    path: str | os.PathLike[str],
    *,
    split_batch: Callable[[Any], Any] | None = None,
    read_output: Callable[[Any], Any] | None = None,
    embed: Callable[[Any, Any], Any] | None = None,
    groups: Callable[[Any], Any] | None = None,
    features: Callable[[Any], Any] | None = None,
    score: Any = None,
    kernel: Any = None,
    embedding: Any = None,
    datamodule: Any = None,
) -> None:
    """Attach ``predict_set`` from a file of ``save_calibration``, or from a checkpoint written with ``ConformalHead``.

    The model must have the weights that the calibration was made for. Files hold no code, so pass again whichever
    functions and objects of your own the calibration used; the error names any that is missing.
    """
    content = read_file(path)
    if not isinstance(content, dict) or KEY not in content:
        raise ValueError(
            f"{path} holds no calibration. ConformalHead writes one into the best checkpoint at the end of fit; for "
            "any other, load its weights and call head.calibrate(model)"
        )
    code = Code(split_batch, read_output, embed, groups, features)
    restore(model, content[KEY], code, datamodule, score, kernel, embedding)


def restore(
    model: nn.Module, state: Any, code: Code, datamodule: Any, score: Any, kernel: Any, embedding: Any
) -> SetPredictor:
    """Attach a stored calibration. If that fails, the one in place stays."""
    try:
        with torch.inference_mode(False):
            predictor = SetPredictor._from_state_dict(model, state, code, datamodule, score, kernel, embedding)
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"the stored calibration is damaged ({error!r}); restore the file or calibrate again"
        ) from error
    predictor._require_current()
    predictor._attach(model)
    return predictor


def read_file(path: str | os.PathLike[str]) -> Any:
    with open(path, "rb") as file:
        try:
            # torch.load does not look at the archive's checksums.
            with zipfile.ZipFile(file) as archive:
                if any(member.CRC for member in archive.infolist()) and (member := archive.testzip()):
                    raise zipfile.BadZipFile(f"bad checksum in {member}")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds objects other than tensors and builtins, such as hyperparameters of a class of yours; "
                "allow them with torch.serialization.add_safe_globals if you trust the file"
            ) from error
        except (zipfile.BadZipFile, RuntimeError, EOFError, OSError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a torch file ({error}); restore it or calibrate again"
            ) from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, beside ``path``, which takes its place once it is complete."""
    final = Path(path).resolve()
    final.parent.mkdir(parents=True, exist_ok=True)
    draft = final.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, draft)
        os.replace(draft, final)
    finally:
        draft.unlink(missing_ok=True)


def _holds_something_else(path: Path) -> bool:
    """Whether ``path`` holds anything but a calibration, or an archive that is already damaged."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            return True
    try:
        content = read_file(path)
    except ValueError as error:
        return isinstance(error.__cause__, pickle.UnpicklingError)
    return not isinstance(content, dict) or list(content) != [KEY]
