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
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from torch_speedcp._storage.foreign_checkpoints import read_without_objects

#: The key under which a checkpoint, or a file of its own, holds the calibration.
KEY = "torch_speedcp"

Location = str | os.PathLike[str]


def located(path: Location) -> tuple[AbstractFileSystem, str]:
    """Return the file system of a path or a URL, and the file's full name on it."""
    name = os.fspath(path)
    if "://" in name:
        return url_to_fs(name)
    return LocalFileSystem(), os.path.realpath(os.path.expanduser(name))


def opened(path: Location) -> IO[bytes]:
    """Open a file for reading."""
    system, name = located(path)
    return system.open(name, "rb")


def read_file(path: Location) -> Any:
    """Read the tensors and builtins in a torch file. Any other object is never built, and comes back ``Unopened``."""
    with opened(path) as file:
        try:
            _require_whole_archive(file)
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
    """Return the calibration in a file of its own, in a checkpoint, or in a layer's saved state dict."""
    system, name = located(path)
    # A sharded checkpoint is a folder, with all but the weights in one file.
    is_sharded = system.isfile(f"{name}/meta.pt")
    content = read_file(f"{path}/meta.pt" if is_sharded else path)
    if isinstance(content, dict):
        if KEY in content:
            return content[KEY]
        if list(content) == ["_extra_state"] and "calibrators" in content["_extra_state"]:
            return content["_extra_state"]
    raise ValueError(
        f"{path} holds no calibration. ConformalHead writes one into the best checkpoint at the end of fit; for "
        "any other, load its weights and call head.calibrate(model)"
    )


def is_free_or_ours(path: Location) -> bool:
    """Return whether writing to ``path`` would lose nothing but an earlier calibration."""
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
    """Yield a local path for a draft, which takes the place of ``path`` only if the block ends without an error."""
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
    """Turn the errors that a malformed state causes into one that names the remedy."""
    try:
        yield
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"the stored calibration is damaged ({error!r}); restore the file or calibrate again"
        ) from error


def _require_whole_archive(file: IO[bytes]) -> None:
    """Test the archive's checksums, which ``torch.load`` does not look at. Torch may be told to write none."""
    with zipfile.ZipFile(file) as archive:
        has_checksums = any(member.CRC for member in archive.infolist())
        if has_checksums and (damaged := archive.testzip()):
            raise zipfile.BadZipFile(f"bad checksum in {damaged}")
        if any(name.endswith("/constants.pkl") for name in archive.namelist()):
            raise ValueError("it is a TorchScript archive")


def _upload(system: AbstractFileSystem, local: Path, name: str) -> None:
    """Copy a local file beside its destination, and then rename it."""
    folder = name.rpartition("/")[0]
    draft = f"{folder}/{local.name}"
    system.makedirs(folder, exist_ok=True)
    try:
        system.put_file(str(local), draft)
        system.mv(draft, name)
    finally:
        if system.exists(draft):
            system.rm_file(draft)
