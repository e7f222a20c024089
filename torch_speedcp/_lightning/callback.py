"""``ConformalHead``: its options and the calls that a user makes. Its Lightning hooks are in ``trainer_hooks``."""

# No postponed annotations here: LightningCLI reads them at run time.

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import nn

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._evaluation.comparison.methods import check_calibrators
from torch_speedcp._evaluation.comparison.report import Comparison
from torch_speedcp._lightning.head_options import checked_options, reusable_loaders
from torch_speedcp._lightning.trainer_access import trainer_of
from torch_speedcp._lightning.trainer_hooks import TrainerHooks
from torch_speedcp._lightning.version_1 import head_pickle
from torch_speedcp._model.compare import compare
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.module_utils import unwrapped
from torch_speedcp._model.predictor import SetPredictor
from torch_speedcp._sets.scores import ClassificationScore, RegressionScore


class _NoPredictorError(RuntimeError, AttributeError):
    """Lightning inspects every member of a callback, and passes over those that raise an ``AttributeError``."""


class ConformalHead(TrainerHooks):
    """Calibrates a model at the end of ``fit``, or through ``calibrate``, and gives it ``predict_set(batch)``.

    It fits a ``ConformalLayer``, and takes all of that class's options. The others say how to read the model.

    Args:
        calibration_loader: held-out batches with targets, several such loaders, or the name of a method of the
            datamodule or model that returns them. None takes their ``calibration_dataloader()``, or else the
            validation loader.
        tuning_loader: other held-out batches to learn on, in place of a fraction of the calibration rows.
        training_loader: the model's training batches, for ``score="learned"``; the Trainer's if None.
        groups: gives exact coverage in each group: "label", "predicted_label", "latent_cluster", "dominant_topic", or
            a function from a batch to numbers, strings, categories or dates (m,), or to memberships (m, g).
        features: a function from a batch to further linear features (m, f).
        subjects: a function from a batch to each row's patient, site or other source (m,), as numbers or names.
        layer: the module whose output is the embedding, or whose input is, if it gives the prediction.
        embed: a function from (model, batch) to the embedding, in place of a layer.
        split_batch: a function from a batch to (inputs, target).
        read_output: the prediction's position or name in the model's output, or a function that extracts it.
        mask: the rows of each batch that calibrate, as for nodes of a graph: a name, a tensor or a function.
        ignore_index: what marks a missing target. For labels it is that of the model's loss module, or −100, if None.
        alpha: the share of misses allowed; 0.1 unless ``calibrator`` has another.
        task: "regression", "classification" or "multilabel"; inferred if None.
        score: the nonconformity score: "learned", "absolute", "scaled", "cqr", "lac", "aps", "raps", "graph", or an
            object of ``torch_speedcp.scores``.
        recipe, calibrator, embedding, tune_fraction, randomize, seed: how to calibrate, as for ``ConformalLayer``.
        multi_target, bounds, tails, distribution: options for regression, as for ``ConformalLayer``.
        outputs, first_label, classes, risk: options for labels, as for ``ConformalLayer``.
        allow_empty: False puts the point prediction into a set that would be empty.
        progress: show a progress bar on long work.

    Example:
        >>> from torch_speedcp import ConformalHead
        >>> model = torch.nn.Linear(3, 1)
        >>> x = torch.randn(200, 3)
        >>> predictor = ConformalHead([(x, model(x).detach() + torch.randn(200, 1))], progress=False).calibrate(model)
        >>> predictor(x[:5]).lower.shape
        torch.Size([5, 1])
    """

    def __init__(
        self,
        calibration_loader: str | Iterable[Any] | None = None,
        *,
        alpha: float | None = None,
        task: str | None = None,
        tuning_loader: str | Iterable[Any] | None = None,
        training_loader: str | Iterable[Any] | None = None,
        recipe: str = "default",
        calibrator: Calibrator | None = None,
        embedding: Any = None,
        tune_fraction: float | None = None,
        randomize: bool | None = None,
        seed: int | None = None,
        score: str | RegressionScore | ClassificationScore | None = None,
        groups: str | Callable[[Any], Any] | None = None,
        features: Callable[[Any], Any] | None = None,
        subjects: Callable[[Any], Any] | None = None,
        layer: str | None = None,
        embed: Callable[[Any, Any], Any] | None = None,
        split_batch: Callable[[Any], Any] | None = None,
        read_output: int | str | Callable[[Any], Any] | None = None,
        mask: Any = None,
        multi_target: str = "each",
        bounds: tuple[float | None, float | None] | None = None,
        tails: tuple[float, float] | None = None,
        allow_empty: bool = True,
        outputs: str | None = None,
        ignore_index: int | float | None = None,
        first_label: int | None = None,
        classes: Sequence[str] | Sequence[int] | Mapping[Any, Any] | None = None,
        risk: str | None = None,
        distribution: bool = False,
        progress: bool = True,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        given_loaders = reusable_loaders(arguments)
        # A pickle holds only the arguments, from which the head is built again.
        self._arguments = arguments | given_loaders._asdict()
        super().__init__(given_loaders, checked_options(self._arguments))

    def calibrate(self, model: nn.Module, *, datamodule: Any = None, distributed: bool = True) -> SetPredictor:
        """Calibrate any trained module as it is, and attach ``predict_set``. A failure leaves the model unchanged.

        Args:
            model: the trained module.
            datamodule: supplies the calibration loader and any batch hooks, in place of the Trainer's.
            distributed: under ``torch.distributed`` every rank must make this call, unless this is False.

        Returns:
            The predictor, which is also ``model.predict_set``.

        Example:
            >>> head = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))])
            >>> predictor = head.calibrate(torch.nn.Linear(2, 1))
            >>> len(predictor(torch.randn(5, 2)))
            5
        """
        ranks = Ranks.of_process_group() if distributed else Ranks()
        predictor = self._calibrate(model, datamodule, ranks)
        self._trainers_predictor = None  # the caller has the model, and may want its memory back
        return predictor

    @property
    def predictor(self) -> SetPredictor:
        """The latest calibration's predictor, which is also that model's ``predict_set``."""
        predictor = None if self._latest_predictor is None else self._latest_predictor()
        if predictor is None:
            raise _NoPredictorError(
                "this head has no calibrated model; run trainer.fit or head.calibrate(model) first, and keep the model"
            )
        return predictor

    def compare(
        self,
        model: nn.Module,
        test_loader: Iterable[Any],
        *,
        groups: Callable[[Any], Any] | None = None,
        calibrators: Mapping[str, Calibrator] | None = None,
        datamodule: Any = None,
    ) -> Comparison:
        """Set split conformal, the default and the learned score side by side, with this head's other options.

        The model runs once over each loader, in this process alone. Any calibration that it has stays as it is.

        Args:
            model: a trained module.
            test_loader: labelled batches that neither trained nor calibrated.
            groups: a function from a test batch to the groups in which to judge coverage. No method sees them. None
                takes the groups that this head covers, or else regions of the embedding.
            calibrators: further unfitted calibrators to compare, by the names to show.
            datamodule: as for ``calibrate``.

        Returns:
            A ``Comparison``, which can be printed, plotted or made a frame.

        Example:
            >>> import torch
            >>> model = torch.nn.Linear(2, 1)
            >>> x = torch.randn(600, 2)
            >>> y = model(x).detach() + x[:, :1] * torch.randn(600, 1)
            >>> comparison = ConformalHead([(x[:300], y[:300])]).compare(model, [(x[300:], y[300:])])
            >>> str(comparison).splitlines()[0]
            '300 test rows; the target is a coverage of 0.9; ± is one standard error'
        """
        inner = unwrapped(model)
        sources = self._sources(inner, trainer_of(inner), datamodule)
        return compare(inner, sources, self._options, test_loader, groups, check_calibrators(calibrators))

    def summary(self) -> str:
        """Describe what the latest calibration inferred and chose, and which guarantee holds.

        Returns:
            Several lines of text, for people to read.

        Example:
            >>> head = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))])
            >>> predictor = head.calibrate(torch.nn.Linear(2, 1))
            >>> head.summary() == predictor.summary()
            True
        """
        if self._summary is None:
            raise RuntimeError("nothing is calibrated yet; run trainer.fit or head.calibrate(model) first")
        return self._summary

    def __getstate__(self) -> dict[str, Any]:
        # A subclass or the user may have set public attributes.
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"format_version": FORMAT_VERSION, "arguments": self._arguments, "summary": self._summary, "own": public}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "format_version" not in pickled:
            pickled = head_pickle(pickled)
        require_known_version(pickled)
        ConformalHead.__init__(self, **pickled["arguments"])
        vars(self).update(pickled["own"])
        self._summary = pickled["summary"]
