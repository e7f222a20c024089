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
    pending, seen = [value], set()
    while pending:
        value = pending.pop()
        if isinstance(value, Unopened) or (isinstance(value, type) and issubclass(value, Unopened)):
            return True
        if isinstance(value, dict | list | tuple | set) and id(value) not in seen:
            seen.add(id(value))
            pending += [*value, *value.values()] if isinstance(value, dict) else value
    return False


def read_without_objects(file: IO[bytes]) -> Any:
    with zipfile.ZipFile(file) as archive:
        try:
            return _Reader(archive).load()
        except (TypeError, LookupError, AttributeError) as error:
            raise pickle.UnpicklingError(repr(error)) from error


def copy_with_entry(source: IO[bytes], target: IO[bytes], key: str, value: Any) -> None:
    """Copy a saved dict byte for byte, with instructions at the end of its pickle that set ``key`` to ``value``."""
    addition = _Writer(buffer := io.BytesIO())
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
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._folder = archive, _folder(archive)
        self._storages: dict[str, Tensor] = {}
        super().__init__(io.BytesIO(archive.read(f"{self._folder}/data.pkl")))

    def find_class(self, module: str, name: str) -> Any:
        """Each answer is made anew, since a pickle can set attributes on what it is given."""
        record = type("Unopened", (Unopened,), {"name": f"{module}.{name}"})
        if (module, name) == ("collections", "OrderedDict"):
            return lambda *items: OrderedDict(*items)
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda data, *_: data
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda values, offset, size, stride, *_: (
                values.as_strided(size, stride, offset) if isinstance(values, Tensor) else record(values)
            )
        return record

    def persistent_load(self, identity: Any) -> Any:
        _, kind, key, _, _ = identity
        dtype = _STORAGE_DTYPES.get(kind.name.rpartition(".")[2])
        if dtype is None:
            return kind()
        if key not in self._storages:
            data = bytearray(self._archive.read(f"{self._folder}/data/{key}"))
            empty = torch.empty(0, dtype=dtype, device="cpu")
            self._storages[key] = torch.frombuffer(data, dtype=dtype) if data else empty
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
        name, tensor = f"{self._prefix}{len(self.storages)}", value.tensor
        self.storages[name] = tensor.numpy().tobytes()
        kind = next(kind for kind, dtype in _STORAGE_DTYPES.items() if dtype == tensor.dtype)
        return "storage", getattr(torch, kind), name, "cpu", tensor.numel()


def _without_pairing(pair: bytes) -> bytes:
    """The instructions that put a pair's two parts on the stack: all after the header and before the last TUPLE2."""
    end = max(position or 0 for code, _, position in pickletools.genops(pair) if code.name == "TUPLE2")
    return pair[2:end]


def _folder(archive: zipfile.ZipFile) -> str:
    return archive.namelist()[0].partition("/")[0]


def _aligned(name: str, file: IO[bytes]) -> zipfile.ZipInfo:
    """A member whose data starts at a multiple of 64 bytes, as ``torch.load(mmap=True)`` expects."""
    member = zipfile.ZipInfo(name)
    header = 30 + len(name.encode()) + 20 + 4  # the fixed part, the name, and the heads of the two extra fields
    padding = -(file.tell() + header) % _ALIGNMENT
    member.extra = struct.pack("<2sH", b"FB", padding) + bytes(padding)
    return member


def is_record_of(record: Any, value: Any) -> bool:
    """Whether ``value`` would be read back from a file as ``record``."""
    file = io.BytesIO()
    torch.save(value, file)
    pending = [(record, read_without_objects(file))]
    seen: list[Unopened] = []
    while pending:
        first, second = pending.pop()
        if any(first is each for each in seen):
            continue
        if isinstance(first, Unopened | dict | list | tuple):
            seen += [first] if isinstance(first, Unopened) else []
            parts = _parts(first), _parts(second)
            if len(parts[0]) != len(parts[1]):
                return False
            pending += zip(*parts, strict=True)
        elif isinstance(first, Tensor):
            if not (isinstance(second, Tensor) and first.shape == second.shape and torch.equal(first, second)):
                return False
        elif getattr(first, "name", first) != getattr(second, "name", second) and first == first:
            return False
    return True


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Unopened):
        return [value.name, *value.parts]
    return (
        [*value, *value.values()]
        if isinstance(value, dict)
        else list(value)
        if isinstance(value, list | tuple)
        else [value]
    )
