"""Checking that a model is still the function that was calibrated.

A stamp says when anything that the model holds has changed. Its weights must then have their old digests. Most other
attributes change nothing, so the model's output decides: on a few calibration rows, which are kept in memory. A
calibration from a file has no such rows. There the first batches run a second time, with the stored attributes.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._common.warning import warn
from torch_speedcp._model.module_utils import own_weights, plain_name, random_state_kept
from torch_speedcp._model.reading.nested_tensors import first_rows, map_tensors, rounding_of, tensors_in
from torch_speedcp._model.reading.reader import Feed, Origin, Reader
from torch_speedcp._model.runner import Runner
from torch_speedcp._model.sharding import reshard, sharded_modules
from torch_speedcp._model.staleness import attributes
from torch_speedcp._model.staleness.attributes import TRAINER, Key, Values
from torch_speedcp._model.staleness.stamp import Stamp
from torch_speedcp._model.staleness.weights import (
    Fingerprint,
    StaleCalibrationError,
    UsedTensors,
    digest,
    limits_rows,
    same_sketch,
    sketch,
    sketches,
    weights_by_name,
)
from torch_speedcp._sets.rows import Predictions

OTHER_WEIGHTS = (
    "the model's weights are not those that this calibration was made for, so its guarantee would not hold; load "
    "those weights, or calibrate again with head.calibrate(model)"
)
_KEPT_ROWS, _KEPT_VALUES, _COMPARED_VALUES = 32, 1 << 21, 4096
# A changed attribute may matter for some inputs only, so it is tried on this many.
_ROWS_TO_TRUST = 256
# An attribute that has changed so often to no effect is a counter or a log.
_CHANGES_TO_TRUST = 8
_STRUCTURE = (*attributes.HOOKS, "__class__")


@dataclass
class Inspection:
    """A model that has the calibrated weights, but for the ``foreign`` ones, which must stay unused.

    ``is_verified`` says that its other attributes are known to make it the calibrated function.
    """

    runner: Runner
    stamp: Stamp
    progress: dict[str, int]
    foreign: list[Tensor] | None
    is_verified: bool


@dataclass(frozen=True)
class Reference:
    """A small ``batch``, and samples of the embedding and output that the calibrated model gave for it."""

    batch: Any
    origin: Origin
    values: list[Tensor]
    hardware: tuple[torch.device, torch.dtype]


class Monitor:
    """``values`` are the model's small attributes at calibration, and ``tensors`` the shapes and sketches of the large
    ones that it used. ``volatile`` attributes are set by ``forward`` or unfit for a file.
    """

    def __init__(
        self, reader: Reader, fingerprint: Fingerprint, values: Values | None, volatile: set[Key], tensors: Values
    ) -> None:
        self.fingerprint = fingerprint
        self.reference: Reference | None = None
        self._reader, self._values, self._volatile, self._tensors = reader, values, volatile, tensors
        self._skipped: set[Key] = set()
        self._harmless: Counter[Key] = Counter()
        self._rows_tried: set[float] = set()
        self._latest: Inspection | None = None
        self._verified: Inspection | None = None

    @staticmethod
    def of(runner: Runner, reader: Reader, batch: Any, origin: Origin, before: Stamp, called: set[str]) -> Monitor:
        """For a model that has read its calibration data since ``before``, and whose layers ``called`` ran."""
        model, framework, used = runner.model, reader.framework, UsedTensors()
        batch, start = _few_rows(runner, reader, batch, origin), stamp_of(runner, reader)
        with runner.evaluating():
            with used:
                rows, _ = reader.read(Runner(model), batch, origin)  # this runner undoes no writes
            during = stamp_of(runner, reader)
            rewritten = {name for name, mark in during.weight_marks.items() if start.weight_marks.get(name) != mark}
            for path, module in runner.layers.items():
                if id(module) in runner.written or limits_rows(module):
                    rewritten |= {f"{path}.{name}".lstrip(".") for name, _ in own_weights(module)}
            seen = {name: [each] for name, each in sketches(model, rewritten).items()}
        # The ranks look up different rows of such an embedding, so its sketch alone stands for it.
        limited = {f"{path}.weight".lstrip(".") for path, module in runner.layers.items() if limits_rows(module)}
        digests = digest(model) | dict.fromkeys(limited & seen.keys(), "")
        for name, each in sketches(model, set(seen)).items():
            seen[name].append(each)
        scripts = [path for path, each in runner.layers.items() if isinstance(each, torch.jit.ScriptModule)]
        busy = {id(each) for path in (*called, *scripts, "") for _, each in own_weights(runner.layers[path])} | used.ids
        unused = [
            name for name, weight in weights_by_name(model).items() if id(weight) not in busy and not runner.sharded
        ]
        written = during.changes_since(before)
        values = attributes.attributes_of(
            runner.layers, framework.datamodule, framework.progress(model), reader.framework.bookkeeping
        )
        private = attributes.private_keys(values)
        tensors = {
            key: [list(each.shape), sketch(each)]
            for key, each in during.tensors.items()
            if id(each) in used.ids and key not in values and not _is_among(key, written) and _is_dense(each)
        }
        values = attributes.storable({key: value for key, value in values.items() if key not in private})
        monitor = Monitor(reader, Fingerprint(digests, unused, seen), values, written | private, tensors)
        monitor.reference = Reference(batch, origin, _samples(rows), (runner.device, runner.dtype))
        monitor._skipped = during.changes_since(start)
        monitor._verified = monitor._latest = monitor._inspection(Runner(model), [], True)
        return monitor

    def inspect(self, model: nn.Module) -> Inspection | None:
        """None if the model has other weights."""
        latest = self._latest
        reshard(sharded_modules(model.modules()) if latest is None else latest.runner.sharded)
        if latest is None or not latest.stamp.is_current() or latest.progress != self._reader.framework.progress(model):
            now, verified = self._inspection(Runner(model), None, False), self._verified
            if latest is not None and now.stamp.weight_marks == latest.stamp.weight_marks:
                now.foreign = latest.foreign
            elif (names := self.fingerprint.differing(model)) is not None:
                weights = weights_by_name(model)
                now.foreign = [weights[name] for name in names] if weights.keys() >= set(names) else None
            if verified is not None:
                now.is_verified = now.progress == verified.progress and now.stamp.marks == verified.stamp.marks
            if latest is not None and now.stamp.changes_since(latest.stamp) - self._harmless.keys():
                self._rows_tried = set()
            latest = self._latest = now
        return None if latest.foreign is None else latest

    def read(self, seen: Inspection, batch: Any, origin: Origin) -> tuple[Predictions, Feed]:
        """Read a batch with the model that was ``seen``, and raise if that turns out to be another function."""
        runner = seen.runner
        if seen.is_verified and not seen.foreign and not self.fingerprint.rewritten:
            return self._reader.read(runner, batch, origin)
        # No other call may run while old attributes are put back.
        with nullcontext() if seen.is_verified or self.reference else runner.alone():
            is_intact = seen.stamp.is_current()
            with UsedTensors() if seen.foreign else nullcontext(UsedTensors()) as used:
                rows, feed = self._reader.read(runner, batch, origin)
            if not used.ids.isdisjoint(map(id, seen.foreign or ())):
                raise StaleCalibrationError(OTHER_WEIGHTS)
            if is_intact and not seen.stamp.is_current():
                self._skipped |= stamp_of(runner, self._reader, self._skipped).changes_since(seen.stamp)
            with nullcontext() if seen.is_verified else random_state_kept(runner.device):
                is_verified = seen.is_verified or self._verify(seen, batch, origin, rows)
            if is_intact and not (seen.is_verified and seen.stamp.is_current()):
                self._latest = self._inspection(runner, seen.foreign, is_verified)
                self._verified = self._latest if is_verified else self._verified
        return rows, feed

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "weights": self.fingerprint.digests,
            "unused_weights": list(self.fingerprint.unused),
            "rewritten_weights": self.fingerprint.rewritten,
            "attributes": None,
        }
        if self._values is not None:
            state["attributes"] = {
                "values": [[*key, value] for key, value in sorted(self._values.items())],
                "volatile": sorted(map(list, self._volatile)),
                "tensors": [[*key, value] for key, value in sorted(self._tensors.items())],
            }
        return state

    @staticmethod
    def from_state_dict(state: dict[str, Any], reader: Reader) -> Monitor:
        stored = state.get("attributes") or {}
        values, tensors = (
            {(plain_name(layer), name): value for layer, name, value in stored.get(part, ())}
            for part in ("values", "tensors")
        )
        volatile = {(plain_name(layer), name) for layer, name in stored.get("volatile", ())}
        return Monitor(reader, fingerprint_in(state), values if stored else None, volatile, tensors)

    def _inspection(self, runner: Runner, foreign: list[Tensor] | None, is_verified: bool) -> Inspection:
        stamp = stamp_of(runner, self._reader, self._skipped)
        owners = {name.rpartition(".")[0] for name in self.fingerprint.rewritten} & runner.layers.keys()
        owners = set() if runner.sharded else owners
        runner.protected, runner.is_exclusive = [runner.layers[path] for path in owners], stamp.has_scratch
        return Inspection(runner, stamp, self._reader.framework.progress(runner.model), foreign, is_verified)

    def _verify(self, seen: Inspection, batch: Any, origin: Origin, rows: Predictions) -> bool:
        """Raise if the model is another function. Returns whether the matter is settled."""
        runner, reader, reference = seen.runner, self._reader, self.reference
        if self._values is None:
            return True
        found = attributes.attributes_of(
            runner.layers, reader.framework.datamodule, seen.progress, reader.framework.bookkeeping
        )
        unstable = self._volatile | self._skipped
        changed = [key for key in attributes.changed_keys(found, self._values) if not _is_among(key, unstable)]
        moved = seen.stamp.changes_since(self._verified.stamp) - self._skipped if self._verified else set()

        if runner.sharded:  # another run would need all ranks, and they may not all have seen a change
            named = [key for key in changed if key in found and key in self._values and key[1] not in _STRUCTURE]
            for key in named[:1]:
                warn(
                    f"the sharded model's {'.'.join(filter(None, key))} has changed since it was calibrated. If that "
                    "changes its output, the guarantee is lost; calibrate again with head.calibrate(model)."
                )
            return True

        def run(batch: Any, origin: Origin) -> list[Tensor]:
            return _samples(reader.read(runner, batch, origin)[0])

        if reference is not None:
            now = run(reference.batch, reference.origin)
            rounded = [key for key in moved - set(changed) if found.get(key) != self._values.get(key)]
            is_moved = reference.hardware != (runner.device, runner.dtype) or bool(set(rounded) - unstable)
            differs = _differs(reference.values, now, lambda: run(reference.batch, reference.origin), is_moved)
        elif len(rows) == 0:
            return False
        else:
            self._require_same_tensors(stamp_of(runner, reader), unstable)
            old = self._with_old_values(runner, changed, lambda own: run(batch, own), origin) if changed else None
            differs = old is not None and _differs(old, _samples(rows), lambda: run(batch, origin), False)
        if differs:
            raise StaleCalibrationError(_another_function(changed, moved, found, self._values))
        if reference is None:
            self._rows_tried.update(
                rows.output.reshape(len(rows), -1).double().nan_to_num().sum(1)[:_ROWS_TO_TRUST].tolist()
            )
            if changed and len(self._rows_tried) < _ROWS_TO_TRUST:
                return False
            if len(self._rows_tried) > 1 and not origin.hooked:  # rows that are all alike, as in a warm-up, say little
                few = _few_rows(runner, reader, batch, origin)
                self.reference = Reference(few, origin, run(few, origin), (runner.device, runner.dtype))
        self._harmless.update(key for key in moved if key[1] not in _STRUCTURE)
        self._skipped |= {key for key in moved if self._harmless[key] >= _CHANGES_TO_TRUST}
        return True

    def _with_old_values(
        self, runner: Runner, keys: list[Key], run: Callable[[Origin], list[Tensor]], origin: Origin
    ) -> list[Tensor] | None:
        old = self._values or {}
        progress = {name.partition(".")[2]: old[path, name] for path, name in old if name.startswith(TRAINER)}
        try:
            with runner.evaluating(), attributes.put_back(runner.layers, self._reader.framework.datamodule, keys, old):
                return run(replace(origin, progress=progress))
        except Exception:  # the old values no longer fit the model, so they cannot show a difference
            return None

    def _require_same_tensors(self, stamp: Stamp, unstable: set[Key]) -> None:
        for key, (shape, old) in self._tensors.items():
            now, name = stamp.tensors.get(key), ".".join(filter(None, key))
            if now is None or _is_among(key, unstable) or not _is_dense(now):
                continue
            if list(now.shape) != shape:
                warn(
                    f"the model's tensor {name} has shape {tuple(now.shape)} and had {tuple(shape)} at calibration. "
                    "Unless it is a cache, the model is another function; calibrate again with head.calibrate(model)."
                )
            elif not same_sketch(old, sketch(now), 2e-2 if now.element_size() <= 2 else 1e-4):
                raise StaleCalibrationError(_another_function([], {key}, {}, {}))


def fingerprint_in(state: dict[str, Any]) -> Fingerprint:
    return Fingerprint(state["weights"], state.get("unused_weights", ()), state.get("rewritten_weights", {}))


def stamp_of(runner: Runner, reader: Reader, skipped: Any = ()) -> Stamp:
    return Stamp(runner.layers, reader.framework.datamodule, skipped, reader.framework.bookkeeping)


def _is_among(key: Key, keys: set[Key]) -> bool:
    """Also as a member of one of them, or as the container of one."""
    return key in keys or any(path == key[0] and _nests(name, key[1]) for path, name in keys)


def _nests(first: str, second: str) -> bool:
    return first.startswith(f"{second}.") or second.startswith(f"{first}.")


def _is_dense(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_quantized or tensor.is_complex())


def _few_rows(runner: Runner, reader: Reader, batch: Any, origin: Origin) -> Any:
    """A copy of the first rows, or of the whole batch if it does not consist of rows."""
    tensors, output_size = tensors_in(batch), torch.Size(reader.plan.output_shape).numel()
    if tensors and all(_is_dense(each) and each.ndim and len(each) == len(tensors[0]) > 0 for each in tensors):
        size = output_size + sum(each[0].numel() for each in tensors)
        count = max(2, min(_KEPT_ROWS, _KEPT_VALUES // size))
        few = first_rows(batch, count, len(tensors[0]))
        try:
            if count >= len(tensors[0]) or len(reader.read(runner, few, origin)[0]) == count:
                return few
        except Exception:  # its other parts, such as a list of names, go with all of its rows
            pass
    return map_tensors(batch, lambda each: each.detach().clone())


def _samples(rows: Predictions) -> list[Tensor]:
    parts = [rows.output] if rows.z.is_sparse else [rows.output, rows.z]
    # An odd step visits every column of a table whose width is a power of two.
    return [part.flatten()[:: part.numel() // _COMPARED_VALUES | 1].clone() for part in parts]


def _differs(old: list[Tensor], now: list[Tensor], rerun: Callable[[], list[Tensor]], is_moved: bool) -> bool:
    """Whether ``now`` is further from ``old`` than rounding, and than the noise of a model that is random."""

    def gaps(first: Tensor, second: Tensor) -> Tensor:
        return (first.double() - second.double()).nan_to_num(0, torch.inf, torch.inf).abs()

    def is_far(first: Tensor, second: Tensor) -> bool:
        if first.shape != second.shape or first.numel() == 0:
            return first.shape != second.shape
        return bool(gaps(first, second).max() > rounding_of(first, second, half=is_moved))

    far = [number for number, pair in enumerate(zip(old, now, strict=True)) if is_far(*pair)]
    again = rerun() if far else []
    for before, first, second in ((old[number], now[number], again[number]) for number in far):
        if not is_far(first, second):
            return True
        is_comparable = before.shape == first.shape == second.shape and first.numel() >= 16
        if is_comparable and gaps(before, first).mean() > 5 * gaps(second, first).mean():
            return True
    return False


def _another_function(changed: list[Key], moved: set[Key], found: Values, old: Values) -> str:
    if changed:
        key = min(changed, key=lambda key: (key not in found or key not in old, key[1].startswith("__")))
        what = f"is {attributes.in_words(key, found)} and was {attributes.in_words(key, old)}"
        what += f", among {len(changed)} changed attributes" * (len(changed) > 1)
    else:
        key, what = min(moved, default=("", "something that it holds")), "has changed"
    return (
        f"the model has its calibrated weights but computes another function: {'.'.join(filter(None, key))} {what}; "
        "undo the change, such as a switch of adapter, or calibrate again with head.calibrate(model)"
    )
