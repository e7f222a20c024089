"""Reading and writing the files that hold a calibration, at a path or an fsspec URL."""

from __future__ import annotations

import os
import pickle
import secrets
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from torch_speedcp._storage.foreign_checkpoints import read_without_objects

#: Where a checkpoint, or a file of its own, holds the calibration.
KEY = "torch_speedcp"

Location = str | os.PathLike[str]


def located(path: Location) -> tuple[Any, str]:
    """The file system, and the path on it."""
    name = os.fspath(path)
    return url_to_fs(name) if "://" in name else (LocalFileSystem(), os.path.realpath(os.path.expanduser(name)))


def opened(path: Location) -> IO[bytes]:
    system, name = located(path)
    return system.open(name, "rb")


def read_file(path: Location) -> Any:
    """Tensors and builtins. Any other object in the file is never built: it comes back as an ``Unopened``."""
    with opened(path) as file:
        try:
            # torch.load does not look at the archive's checksums.
            with zipfile.ZipFile(file) as archive:
                if any(member.CRC for member in archive.infolist()) and (member := archive.testzip()):
                    raise zipfile.BadZipFile(f"bad checksum in {member}")
                if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                    raise ValueError("it is a TorchScript archive")
            file.seek(0)
            try:
                return torch.load(file, map_location="cpu", weights_only=True)
            except pickle.UnpicklingError:
                return read_without_objects(file)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a torch file ({error}); restore it or calibrate again"
            ) from error


def stored_calibration(path: Location) -> Any:
    system, name = located(path)
    # A sharded checkpoint is a folder, with all but the weights in one file.
    content = read_file(f"{path}/meta.pt" if system.isfile(f"{name}/meta.pt") else path)
    if isinstance(content, dict) and KEY in content:
        return content[KEY]
    if isinstance(content, dict) and list(content) == ["_extra_state"] and "calibrators" in content["_extra_state"]:
        return content["_extra_state"]
    raise ValueError(
        f"{path} holds no calibration. ConformalHead writes one into the best checkpoint at the end of fit; for "
        "any other, load its weights and call head.calibrate(model)"
    )


def is_free_or_ours(path: Location) -> bool:
    """Whether writing to ``path`` would lose nothing but an earlier calibration."""
    system, name = located(path)
    if not system.exists(name) or (system.isfile(name) and system.size(name) == 0):
        return True
    try:
        content = read_file(path)
    except (ValueError, OSError):
        return False
    return isinstance(content, dict) and list(content) == [KEY]


@contextmanager
def replacing(path: Location) -> Iterator[Path]:
    """Yields a local path to write to, which takes the place of ``path`` once it is complete."""
    system, name = located(path)
    draft_name = f".{secrets.token_hex(8)}.partial"
    if not isinstance(system, LocalFileSystem):
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, draft_name)
            _upload(system, Path(folder, draft_name), name)
        return
    final = Path(name).resolve()
    final.parent.mkdir(parents=True, exist_ok=True)
    draft = final.with_name(draft_name)
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, draft)
        os.replace(draft, final)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"the stored calibration is damaged ({error!r}); restore the file or calibrate again"
        ) from error


def _upload(system: Any, local: Path, name: str) -> None:
    folder = name.rpartition("/")[0]
    draft = f"{folder}/{local.name}"
    system.makedirs(folder, exist_ok=True)
    try:
        system.put_file(str(local), draft)
        system.mv(draft, name)
    finally:
        if system.exists(draft):
            system.rm_file(draft)
