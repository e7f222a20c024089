"""The Lightning callback."""

# No postponed annotations here: LightningCLI reads them at run time.

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from torch import nn

from torch_speedcp._calibrators.base import CalibrationWarning, Calibrator
from torch_speedcp._lightning import checkpoints, trainers
from torch_speedcp._lightning.evaluation import TestLog
from torch_speedcp._lightning.flavours import Callback
from torch_speedcp._model import storage
from torch_speedcp._model.calibration import Sources, calibrate, rehearse
from torch_speedcp._model.fingerprint import digest
from torch_speedcp._model.modules import unwrapped
from torch_speedcp._model.options import Options, chosen_calibrator
from torch_speedcp._model.predictor import FORMAT_VERSION, SetPredictor, predictor_of
from torch_speedcp._model.ranks import Ranks
from torch_speedcp._model.reader import Code
from torch_speedcp._model.scores import ClassificationScore, RegressionScore, as_score
from torch_speedcp._model.transfer import outside_any_stage


class ConformalHead(Callback):
    """Calibrates a model at the end of ``fit``, or through ``calibrate``, and gives it ``predict_set(batch)``.

    Args:
        calibration_loader: held-out batches with targets, or the name of a method of the datamodule or model that
            returns them. None takes their ``calibration_dataloader()``, or else the validation loader.
        alpha: the share of misses allowed; 0.1 unless ``calibrator`` has another.
        task: "regression" or "classification"; inferred if None.
        tuning_loader: other held-out batches to learn on, in place of a fraction of the calibration rows.
        recipe: "paper" takes the paper's PCA, plain cross-validation and score 1 − p, with no learned difficulty or
            confidence feature.
        calibrator: an unfitted ``SpeedCP`` or baseline, in place of the default.
        embedding, tune_fraction, randomize, seed: replace the calibrator's own.
        score: "absolute", "scaled", "cqr", "lac", "aps", "raps", or an object of ``torch_speedcp.scores``.
        groups: gives exact coverage in each group: "predicted_label", "latent_cluster", "dominant_topic", or a
            function from a batch to labels (m,) or memberships (m, g).
        features: a function from a batch to further linear features (m, f).
        layer: the module whose output is the embedding, or whose input is, if it gives the prediction.
        embed: a function from (model, batch) to the embedding, in place of a layer.
        split_batch: a function from a batch to (inputs, target).
        read_output: the prediction's position or name in the model's output, or a function that extracts it.
        mask: the rows of each batch that calibrate, as for nodes of a graph: a name, a tensor or a function.
        multi_target: "each" covers every target by itself, and "joint" all of them at once.
        bounds: (low, high) limits of a regression target, either of which may be None.
        allow_empty: False puts the point prediction into a set that would be empty.
        outputs: "logits" or "probabilities"; inferred if None.
        ignore_index: the label of rows to skip; that of the model's loss module, or −100, if None.
        first_label: the label of the first output; inferred (0 or 1) if None.
        progress: show a progress bar on long work.
    """

    def __init__(
        self,
        calibration_loader: str | Iterable[Any] | None = None,
        *,
        alpha: float | None = None,
        task: str | None = None,
        tuning_loader: str | Iterable[Any] | None = None,
        recipe: str = "default",
        calibrator: Calibrator | None = None,
        embedding: Any = None,
        tune_fraction: float | None = None,
        randomize: bool | None = None,
        seed: int | None = None,
        score: str | RegressionScore | ClassificationScore | None = None,
        groups: str | Callable[[Any], Any] | None = None,
        features: Callable[[Any], Any] | None = None,
        layer: str | None = None,
        embed: Callable[[Any, Any], Any] | None = None,
        split_batch: Callable[[Any], Any] | None = None,
        read_output: int | str | Callable[[Any], Any] | None = None,
        mask: Any = None,
        multi_target: str = "each",
        bounds: tuple[float | None, float | None] | None = None,
        allow_empty: bool = True,
        outputs: str | None = None,
        ignore_index: int | None = None,
        first_label: int | None = None,
        progress: bool = True,
    ) -> None:
        # The best checkpoint needs a second pass, which an iterator cannot give.
        self._loaders = [
            list(each) if isinstance(each, Iterator) else each for each in (calibration_loader, tuning_loader)
        ]
        named_groups, own_groups = (groups, None) if isinstance(groups, str) else (None, groups)
        key, reading = (read_output, None) if isinstance(read_output, int | str) else (None, read_output)
        changes = {
            "alpha": alpha,
            "embedding": embedding,
            "tune_fraction": tune_fraction,
            "randomize": randomize,
            "seed": seed,
        }
        self._options = Options(
            calibrator=chosen_calibrator(calibrator, recipe, named_groups, changes),
            recipe=recipe,
            code=Code(split_batch, reading, embed, own_groups, features),
            task=task,
            score=as_score(score),
            layer=layer,
            output_key=key,
            by_predicted_label=named_groups == "predicted_label",
            mask=mask,
            multi_target=multi_target,
            bounds=bounds,
            allow_empty=allow_empty,
            outputs=outputs,
            ignore_index=ignore_index,
            first_label=first_label,
        )
        self._progress = progress
        self._summary: str | None = None
        self._restored: dict[str, Any] | None = None
        self._test_log: TestLog | None = None

    def calibrate(self, model: nn.Module, *, datamodule: Any = None, distributed: bool = True) -> None:
        """Calibrate any trained module as it is, and attach ``predict_set``. A failure leaves the model unchanged.

        Under ``torch.distributed`` every rank must call this, unless ``distributed=False``.
        """
        inner, ranks = unwrapped(model), Ranks.current() if distributed else Ranks()
        trainer = getattr(inner, "_trainer", None)
        with outside_any_stage(inner) if trainer else nullcontext():
            sources = ranks.each(lambda: self._sources(inner, trainer, datamodule))
            self._adopt(calibrate(inner, sources, self._options, ranks, self._progress), model)

    def summary(self) -> str:
        """What the latest calibration inferred and chose, and which guarantee holds."""
        if self._summary is None:
            raise RuntimeError("nothing is calibrated yet; run trainer.fit or head.calibrate(model) first")
        return self._summary

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._restored = None
        trainers.require_supported(trainer, [each for each in trainer.callbacks if isinstance(each, ConformalHead)])
        trainers.end_gloo_at_exit()

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Say now, and not after hours of training, if the calibration cannot work."""
        with outside_any_stage(pl_module):
            sources = self._sources(pl_module, trainer, warn=False)
            try:
                rehearse(pl_module, sources, self._options)
            except Exception as error:
                warnings.warn(
                    f"ConformalHead is likely to fail after training: {error}", CalibrationWarning, stacklevel=1
                )

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        # Only now have weight averaging and the checkpoint callbacks all finished.
        ranks = Ranks.current()
        progress = self._progress and trainer.progress_bar_callback is not None
        with trainers.rescuing_weights(trainer), outside_any_stage(pl_module), trainers.on_accelerator(trainer):
            sources = ranks.each(lambda: self._sources(pl_module, trainer))

            def calibrated() -> SetPredictor:
                return calibrate(pl_module, sources, self._options, ranks, progress)

            predictor = calibrated()
            self._adopt(predictor, pl_module)
            checkpoints.add_calibrations(trainer, predictor, calibrated, ranks)
            if trainers.is_spawned(trainer):  # the parent process gets the weights back, and nothing else
                path = Path(trainer.default_root_dir) / "calibration.pt"
                ranks.first(lambda: storage.save_calibration(pl_module, path))
                trainer.print(f"ConformalHead: for the final weights, call load_calibration(model, {str(path)!r})")

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        predictor = predictor_of(pl_module)
        if predictor is not None and predictor._is_current():
            checkpoint[storage.KEY] = predictor._state_dict()

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._restored = checkpoint.get(storage.KEY, {})

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if trainer.state.fn == "validate":
            self._restore(trainer, pl_module)

    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        self._prepare(trainer, pl_module)

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        predictor = self._prepare(trainer, pl_module)
        self._test_log = (
            None if predictor is None else TestLog(predictor, len(trainer.num_test_batches), self._options.mask)
        )

    def on_test_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._test_log is not None:
            self._test_log.update(batch, dataloader_idx)

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._test_log is not None:
            pl_module.log_dict(self._test_log.compute(Ranks.current()), add_dataloader_idx=False, sync_dist=True)
        self._test_log = None

    def _adopt(self, predictor: SetPredictor, model: nn.Module) -> None:
        predictor._attach(model)
        self._summary = predictor.summary()

    def _sources(self, model: nn.Module, trainer: Any, datamodule: Any = None, warn: bool = True) -> Sources:
        datamodule = getattr(trainer, "datamodule", None) if datamodule is None else datamodule
        calibration, tuning = trainers.find_loaders(
            self._loaders[0], self._loaders[1], [datamodule, model], trainer, warn
        )
        return Sources(calibration, tuning, getattr(trainer, "train_dataloader", None), datamodule)

    def _restore(self, trainer: Any, model: nn.Module) -> None:
        """Attach the calibration in the checkpoint that the Trainer has just loaded, if there is one."""
        if trainer.ckpt_path is None:
            return
        # A weights-only checkpoint calls no callback's hook.
        state = checkpoints.stored_calibration(trainer, trainer.ckpt_path) if self._restored is None else self._restored
        # Another callback may have put other weights in place, as WeightAveraging does.
        if not state or (state.get("format_version") == FORMAT_VERSION and state.get("weights") != digest(model)):
            return
        options, own = self._options, self._options.calibrator
        predictor = storage.restore(
            model, state, options.code, trainer.datamodule, options.score, getattr(own, "kernel", None), own.embedding
        )
        self._adopt(predictor, model)
        if unmet := checkpoints.unmet_options(options, predictor):
            warnings.warn(
                f"the checkpoint's calibration, at alpha = {predictor.calibrators[0].alpha:g}, is kept although this "
                f"callback differs from it in {', '.join(unmet)}; for a new one, load the weights and call "
                "head.calibrate(model).",
                CalibrationWarning,
                stacklevel=1,
            )

    def _prepare(self, trainer: Any, model: nn.Module) -> SetPredictor | None:
        """A calibration for the weights that are about to be used: the checkpoint's, the model's, or a new one."""
        self._restore(trainer, model)
        predictor = predictor_of(model)
        if all(Ranks.current().all(lambda: predictor is not None and predictor._is_current())):
            return predictor
        try:
            self._sources(model, trainer, warn=False)
        except (ValueError, AttributeError) as error:  # a datamodule may only have set up its test data
            warnings.warn(
                f"ConformalHead has no calibration for these weights: {error}", CalibrationWarning, stacklevel=1
            )
            return None
        self.calibrate(model)
        return predictor_of(model)
