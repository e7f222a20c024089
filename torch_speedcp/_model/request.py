"""Making sense of the arguments of ``predict_set``."""

from __future__ import annotations

from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader, Dataset, IterableDataset, SequentialSampler, sampler

from torch_speedcp._common.warning import warn
from torch_speedcp._model.module_utils import entry_point
from torch_speedcp._model.reading.forward_arguments import signature_of
from torch_speedcp._model.reading.graphs import graph_of
from torch_speedcp._model.reading.reader import Reader, rows_of

_RANDOM_SAMPLERS = (sampler.RandomSampler, sampler.SubsetRandomSampler, sampler.WeightedRandomSampler)


def require_truth_value(randomize: Any) -> None:
    """Refuse anything but a truth value or None. A second input or a level would otherwise pass for True."""
    if randomize is None or isinstance(randomize, bool | np.bool_) or (type(randomize) is int and randomize in (0, 1)):
        return
    if isinstance(randomize, Tensor) and randomize.dtype == torch.bool and randomize.ndim == 0:
        return
    shown = repr(randomize) if isinstance(randomize, int | float | str) else f"a {type(randomize).__name__}"
    raise ValueError(
        f"the argument after the batch is randomize, which must be True, False or None, not {shown}. Pass several "
        "inputs as one tuple or by name, as in predict_set((x, mask)) or predict_set(x=x, mask=mask), and a level as "
        "alpha="
    )


def is_an_input(name: str, batch: Any, inputs: dict[str, Any], reader: Reader, model: nn.Module) -> bool:
    """Return whether the keyword "groups" or "features" is part of the batch, and no stand-in for that function."""
    if name in signature_of(entry_point(model)).names:
        return True
    if batch is not None:
        return False
    function = getattr(reader.code, name)
    if function is None or name in (*reader.plan.named_inputs, reader.plan.form.input_key):
        return True
    # Inputs by name may also be the keys of a batch that is a dict, one of which the user's function reads.
    others = {key: value for key, value in inputs.items() if key != name}
    return _succeeds(function, inputs) and not _succeeds(function, others)


def batch_from_names(inputs: dict[str, Any], reader: Reader, model: nn.Module) -> Any:
    """Return the batch that holds these ``inputs``, which are named as ``forward`` takes them."""
    signature = signature_of(entry_point(model))
    if not inputs or ("batch" in inputs and "batch" not in signature.names):
        raise TypeError(f"predict_set takes one batch, or else forward's inputs by name, not {sorted(inputs)}")
    form = reader.plan.raw_form or reader.plan.form
    if "edge_index" in inputs and not (form.n_items or form.target_key or reader.code.split_batch):
        return graph_of(inputs)
    return form.from_names(inputs, signature)


def require_calibrated_with(given: dict[str, Any], reader: Reader) -> None:
    """Refuse ``groups=`` or ``features=`` for a calibration that was made without that function."""
    for name in given:
        if getattr(reader.code, name) is None:
            raise ValueError(
                f"{name}= takes the place of the function of that name, but this calibration was made without one; "
                f"leave it out, or calibrate again with ConformalHead({name}=a function of the batch)"
            )


def loader_in(batch: Any) -> DataLoader[Any] | None:
    """Return the ``DataLoader`` that ``batch`` is, or that Lightning Fabric has wrapped in it, or else None."""
    loader = vars(batch).get("_dataloader") if type(batch).__name__ == "_FabricDataLoader" else batch
    return loader if isinstance(loader, DataLoader) else None


def values_for_all_rows(loader: DataLoader[Any], given: dict[str, Any], reader: Reader) -> dict[str, Tensor]:
    """Return the ``given`` groups and features as tensors, after checking that they can be matched with the rows."""
    if given and not _keeps_order(loader):
        raise ValueError(
            f"{' and '.join(given)}= can be matched only with the rows of a loader that keeps their order; pass one "
            "with shuffle=False and no sampler, and for a stream with at most one worker"
        )
    tensors = {}
    for name, values in reader.matched_by_name(given).items():
        if isinstance(values, str) or not hasattr(values, "__len__"):
            raise ValueError(f"{name}= must have a value for each of the loader's rows, but it is {values!r}")
        tensors[name] = rows_of(values, len(values), name)
    return tensors


def warn_of_other_rows(loader: DataLoader[Any]) -> None:
    """Warn if the sets will not line up with the rows of the loader's data set."""
    if isinstance(_row_sampler(loader), _RANDOM_SAMPLERS):
        warn("the loader shuffles its rows, so the sets are not in the order of its data set; pass shuffle=False.")
    batcher = loader.batch_sampler
    if type(batcher) is BatchSampler and batcher.drop_last and isinstance(batcher.sampler, Sized):
        n_dropped = len(batcher.sampler) % batcher.batch_size
        if n_dropped:
            warn(f"the loader drops its last {n_dropped} rows, so they get no sets; pass drop_last=False.")


def note_if_several_batches(error: Exception, batch: Any) -> None:
    """Add advice to the ``error`` of a request whose ``batch`` looks like a data set or a collection of batches."""
    is_list_of_batches = isinstance(batch, list) and all(isinstance(item, tuple | list | dict) for item in batch)
    if is_list_of_batches or isinstance(batch, Dataset | Iterator):
        error.add_note(
            f"predict_set read this {type(batch).__name__} as one batch. If it holds several, or is a data set, pass "
            "a DataLoader: DataLoader(list(batches), batch_size=None), or DataLoader(dataset, batch_size=64)."
        )


def _row_sampler(loader: DataLoader[Any]) -> Any:
    """Return what sets the order of the rows. A loader with a ``batch_sampler`` has an unused ``sampler`` too."""
    chooser = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return chooser.sampler if type(chooser) is BatchSampler else chooser


def _keeps_order(loader: DataLoader[Any]) -> bool:
    if loader.num_workers > 1 and not getattr(loader, "in_order", True):
        return False
    if isinstance(loader.dataset, IterableDataset):
        return loader.num_workers <= 1  # several workers take turns
    return isinstance(_row_sampler(loader), SequentialSampler)


def _succeeds(function: Any, batch: dict[str, Any]) -> bool:
    try:
        function(batch)
    except Exception:  # it was written for another kind of batch
        return False
    return True


def n_batches(loader: DataLoader[Any]) -> int | None:
    """Return the length of a loader, or None for a stream that has none."""
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None
