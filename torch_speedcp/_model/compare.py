"""Comparing methods on a model: one pass over each loader, and nothing attached to the model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._common.warning import warn
from torch_speedcp._evaluation.comparison.counting import Counter
from torch_speedcp._evaluation.comparison.estimates import estimates_from
from torch_speedcp._evaluation.comparison.methods import calibrated_methods
from torch_speedcp._evaluation.comparison.report import Comparison
from torch_speedcp._model.calibrate import Sources, read_held_out
from torch_speedcp._model.data import loaders, samplers
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.module_utils import random_state_kept
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.runner import Runner
from torch_speedcp._model.sharding import require_data_parallel
from torch_speedcp._model.staleness.baseline import Baseline

_TEST = "the test loader"


def compare(
    model: nn.Module,
    sources: Sources,
    options: Options,
    test_loader: Any,
    groups: Callable[[Any], Any] | None,
    calibrators: dict[str, Calibrator],
) -> Comparison:
    """Calibrate every method on ``sources``, and judge them all on ``test_loader``, within this process."""
    if groups is not None and not callable(groups):
        raise ValueError(f"groups must be a function from a test batch to each row's group, not {groups!r}")
    if test_loader is None:
        raise ValueError("compare needs a test loader; pass labelled batches that neither trained nor calibrated")
    runner = Runner(model)
    if runner.sharded:
        raise ValueError("compare runs in one process, so it needs a whole model; load the weights into one")
    require_data_parallel(model, 1)

    with (
        torch.inference_mode(False),
        torch.no_grad(),
        random_state_kept(runner.device),
        Baseline(runner, sources.framework),
    ):
        test_shares = loaders.shares_of(test_loader, Ranks(), sources.framework, _TEST)
        if options.mask is None:
            _warn_of_reused_rows(test_loader, sources)
        held_out = read_held_out(runner, sources, options, Ranks(), always_with_training=True)
        collector = held_out.collector
        settings = collector.options.settings
        layout = collector.reader.plan.layout
        methods = calibrated_methods(settings, held_out.parts, held_out.training, layout, calibrators)
        counter = Counter(methods, settings, held_out.parts[0])
        for share in test_shares:
            for rows, test_groups in collector.test_batches(share, _TEST, groups):
                counter.add(rows, test_groups)
    return Comparison(estimates_from(counter), methods.notes)


def _warn_of_reused_rows(test_loader: Any, sources: Sources) -> None:
    framework = sources.framework
    test_members = loaders.members(test_loader, framework)
    for name, source in (("calibration", sources.calibration), ("tuning", sources.tuning)):
        pairs = [(test, other) for test in test_members for other in loaders.members(source, framework)]
        if any(test is other or samplers.shares_rows(test, other, framework, 1) for test, other in pairs):
            warn(
                f"{_TEST} shares rows with the {name} data, which flatters the methods that learn; compare on rows "
                "that are used for nothing else."
            )
