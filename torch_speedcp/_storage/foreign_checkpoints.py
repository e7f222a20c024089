"""Torch files that hold objects besides tensors, read and extended without building any of those objects.

Such a file is a zip archive of one pickle and the tensors' bytes. Loading a pickle imports and calls whatever it names,
so here no name is ever imported: a few stand for tensors, and each other one for an inert record.
"""

from __future__ import annotations

import io
import pickle
import pickletools
import secrets
import shutil
import struct
import zipfile
from collections import OrderedDict
from typing import IO, Any

import torch
from torch import Tensor

_STORAGE_DTYPES = {
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
    "ComplexFloatStorage": torch.complex64,
    "ComplexDoubleStorage": torch.complex128,
}
_ALIGNMENT = 64


class Unopened:
    """Stands for an object of the class or function ``name``. ``parts`` are what it would have been built from."""

    name = ""
    parts: list[Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Unopened:
        record = super().__new__(cls)
        record.parts = [args, kwargs]
        return record

    def __call__(self, *args: Any) -> Unopened:
        return type(self)(self, *args)

    def append(self, value: Any) -> None:
        self.parts.append(value)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.parts.append((key, value))

    __setstate__ = extend = add = append


def holds_objects(value: Any) -> bool:
    """Return whether anything in what ``read_without_objects`` gave stands for an object that was not built."""
    pending = [value]
    seen = set()
    while pending:
        value = pending.pop()
        if isinstance(value, Unopened) or (isinstance(value, type) and issubclass(value, Unopened)):
            return True
        if isinstance(value, dict | list | tuple | set) and id(value) not in seen:
            seen.add(id(value))
            pending += _contents(value)
    return False


def read_without_objects(file: IO[bytes]) -> Any:
    """Read a torch file, with an ``Unopened`` in place of each object that is no tensor and no builtin."""
    with zipfile.ZipFile(file) as archive:
        try:
            return _Reader(archive).load()
        except (TypeError, LookupError, AttributeError) as error:
            raise pickle.UnpicklingError(repr(error)) from error


def copy_with_entry(source: IO[bytes], target: IO[bytes], key: str, value: Any) -> None:
    """Copy a saved dict byte for byte, with instructions at the end of its pickle that set ``key`` to ``value``."""
    buffer = io.BytesIO()
    addition = _Writer(buffer)
    addition.dump((key, value))
    instructions = _without_pairing(buffer.getvalue()) + pickle.SETITEM + pickle.STOP
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        folder = _folder(old)
        for member in old.infolist():
            with new.open(_aligned(member.filename, target), "w", force_zip64=True) as copy:
                if member.filename == f"{folder}/data.pkl":
                    copy.write(old.read(member).removesuffix(pickle.STOP) + instructions)
                else:
                    with old.open(member) as original:
                        shutil.copyfileobj(original, copy)
        for name, data in addition.storages.items():
            with new.open(_aligned(f"{folder}/data/{name}", target), "w", force_zip64=True) as copy:
                copy.write(data)


class _Reader(pickle.Unpickler):
    """Unpickles a torch archive without importing any name in it."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._folder = _folder(archive)
        self._storages: dict[str, Tensor] = {}
        super().__init__(io.BytesIO(archive.read(f"{self._folder}/data.pkl")))

    def find_class(self, module: str, name: str) -> Any:
        """Return a harmless stand-in for a name in the pickle, and import nothing.

        Each stand-in is made anew, since a pickle can set attributes on what it is given.
        """
        record = type("Unopened", (Unopened,), {"name": f"{module}.{name}"})

        def rebuild_tensor(storage: Any, offset: int, size: Any, stride: Any, *_: Any) -> Any:
            if isinstance(storage, Tensor):
                return storage.as_strided(size, stride, offset)
            return record(storage)

        if (module, name) == ("collections", "OrderedDict"):
            return lambda *items: OrderedDict(*items)
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda data, *_: data
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return rebuild_tensor
        return record

    def persistent_load(self, identity: Any) -> Any:
        """Return the values of a storage as one row, or a record if we do not know their dtype."""
        _, kind, key, _, _ = identity
        dtype = _STORAGE_DTYPES.get(kind.name.rpartition(".")[2])
        if dtype is None:
            return kind()
        if key not in self._storages:
            data = bytearray(self._archive.read(f"{self._folder}/data/{key}"))
            if data:
                self._storages[key] = torch.frombuffer(data, dtype=dtype)
            else:
                self._storages[key] = torch.empty(0, dtype=dtype, device="cpu")
        return self._storages[key]


class _Values:
    """The entries of one tensor, which go into a member of their own."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


class _Writer(pickle.Pickler):
    """Pickles tensors and builtins as ``torch.save`` does, under names that the archive cannot have yet."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, protocol=2)
        self.storages: dict[str, bytes] = {}
        self._prefix = secrets.token_hex(8)

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return NotImplemented
        plain = value.detach().clone(memory_format=torch.contiguous_format)
        layout: tuple[Any, ...] = (0, tuple(plain.shape), plain.stride(), False, OrderedDict())
        return torch._utils._rebuild_tensor_v2, (_Values(plain), *layout)

    def persistent_id(self, value: Any) -> Any:
        if not isinstance(value, _Values):
            return None
        name = f"{self._prefix}{len(self.storages)}"
        tensor = value.tensor
        # NumPy has no bfloat16, but it can read the same bytes as integers.
        readable = tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor
        self.storages[name] = readable.numpy().tobytes()
        kind = next(kind for kind, dtype in _STORAGE_DTYPES.items() if dtype == tensor.dtype)
        return "storage", getattr(torch, kind), name, "cpu", tensor.numel()


def _without_pairing(pair: bytes) -> bytes:
    """Return the instructions that put a pair's items on the stack: those between the header and the last TUPLE2."""
    end = max(position or 0 for code, _, position in pickletools.genops(pair) if code.name == "TUPLE2")
    return pair[2:end]


def _folder(archive: zipfile.ZipFile) -> str:
    """Return the name of the one folder that holds all members of a torch archive."""
    return archive.namelist()[0].partition("/")[0]


def _aligned(name: str, file: IO[bytes]) -> zipfile.ZipInfo:
    """Return a member whose data starts at a multiple of 64 bytes, as ``torch.load(mmap=True)`` expects."""
    member = zipfile.ZipInfo(name)
    header = 30 + len(name.encode()) + 20 + 4  # the fixed part, the name, and the heads of the two extra fields
    padding = -(file.tell() + header) % _ALIGNMENT
    member.extra = struct.pack("<2sH", b"FB", padding) + bytes(padding)
    return member


def is_record_of(record: Any, value: Any) -> bool:
    """Return whether ``value`` would be read back from a file as ``record``."""
    file = io.BytesIO()
    torch.save(value, file)
    pending = [(record, read_without_objects(file))]
    seen: set[int] = set()
    while pending:
        first, second = pending.pop()
        if not isinstance(first, Unopened | dict | list | tuple):
            if not _is_same_leaf(first, second):
                return False
        elif id(first) not in seen:
            if isinstance(first, Unopened):  # an object may refer to itself
                seen.add(id(first))
            if len(_contents(first)) != len(_contents(second)):
                return False
            pending += zip(_contents(first), _contents(second), strict=True)
    return True


def _is_same_leaf(first: Any, second: Any) -> bool:
    """Compare two tensors, two scalars, or the records of two classes, which are known by their names."""
    if isinstance(first, Tensor):
        return isinstance(second, Tensor) and first.shape == second.shape and torch.equal(first, second)
    is_nan = first != first
    return is_nan or getattr(first, "name", first) == getattr(second, "name", second)


def _contents(value: Any) -> list[Any]:
    """Return what a record or a container holds, and for anything else the value itself."""
    if isinstance(value, Unopened):
        return [value.name, *value.parts]
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple | set):
        return list(value)
    return [value]
