"""Get the bytes of files that lie alone, in a folder or in an archive. Nothing is extracted to disk."""

import gzip
import io
import tarfile
import zipfile
import zlib
from fnmatch import fnmatch
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from .messages import DataError

GZIP_MARK = b"\x1f\x8b"
ARCHIVE_ENDINGS = (".zip", ".tar", ".tgz", ".tar.gz")
READ_ERRORS = (OSError, EOFError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


class File(NamedTuple):
    path: PurePath
    content: bytes


def is_collection(path: Path) -> bool:
    return path.is_dir() or path.name.lower().endswith(ARCHIVE_ENDINGS)


def matches(path: PurePath, *patterns: str) -> bool:
    """Whether the name fits a lower-case pattern, whatever its own case and with or without .gz."""
    name = path.name.lower().removesuffix(".gz")
    # macOS puts a hidden "._name" twin beside each file that it archives.
    return not name.startswith(".") and any(fnmatch(name, pattern) for pattern in patterns)


def read_files(path: Path, *patterns: str) -> list[File]:
    """Read the file at `path`, or those in a folder or archive that fit `patterns`, sorted by name."""
    if not path.exists():
        raise DataError(f"{path} does not exist.")
    try:
        found = _members(path, patterns) if is_collection(path) else {path: path.read_bytes()}
        files = [File(name, _decompress(found[name])) for name in sorted(found)]
    except (*READ_ERRORS, RuntimeError) as error:  # zipfile raises RuntimeError for a password
        raise DataError(f"{path} cannot be read; is it damaged or incomplete? ({error})") from error
    if not files:
        raise DataError(f"{path} holds no file named {' or '.join(patterns)}.")
    return files


def read_file(path: Path, *patterns: str) -> File:
    """Read the file at `path`, or the only one in a folder or archive that fits `patterns`."""
    files = read_files(path, *patterns)
    if len(files) > 1:
        names = ", ".join(str(file.path.relative_to(path)) for file in files)
        raise DataError(f"{path} holds several files that could be meant ({names}). Point to one of them.")
    return files[0]


def read_npz(file: File, *names: str) -> list[np.ndarray]:
    if not zipfile.is_zipfile(io.BytesIO(file.content)):
        raise DataError(f"{file.path} is not an npz file, or is incomplete.")
    try:
        with np.load(io.BytesIO(file.content), allow_pickle=False) as arrays:
            if absent := [name for name in names if name not in arrays]:
                raise DataError(f"{file.path} has no array {absent[0]!r}. It has: {', '.join(arrays)}.")
            return [arrays[name] for name in names]
    except (*READ_ERRORS, ValueError) as error:
        raise DataError(f"{file.path} cannot be read as plain arrays ({error}).") from error


def _members(path: Path, patterns: tuple[str, ...]) -> dict[Path, bytes]:
    if path.is_dir():
        return {file: file.read_bytes() for file in path.rglob("*") if matches(file, *patterns) and file.is_file()}
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            wanted = [name for name in archive.namelist() if matches(PurePath(name), *patterns)]
            return {path / name.lstrip("/"): archive.read(name) for name in wanted}
    with tarfile.open(path) as archive:
        return {
            path / member.name.lstrip("/"): archive.extractfile(member).read()
            for member in archive
            if member.isfile() and matches(PurePath(member.name), *patterns)
        }


def _decompress(content: bytes) -> bytes:
    return gzip.decompress(content) if content.startswith(GZIP_MARK) else content
