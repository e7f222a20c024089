"""The Lightning callback."""

# No postponed annotations here: LightningCLI reads them at run time.

import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NoReturn

from torch import nn

from torch_speedcp._calibrators.base import MAX_ROWS, Calibrator
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._common.warning import warn
from torch_speedcp._evaluation.comparison.methods import check_calibrators
from torch_speedcp._evaluation.comparison.report import Comparison
from torch_speedcp._lightning import checkpoints, trainer_access
from torch_speedcp._lightning.callback_base import Callback
from torch_speedcp._lightning.early_warning import EarlyWarning
from torch_speedcp._lightning.framework import Lightning
from torch_speedcp._lightning.step_watch import StepWatch
from torch_speedcp._lightning.test_logging import TestLog
from torch_speedcp._lightning.uneven_ranks import UnevenRanks
from torch_speedcp._lightning.version_1 import head_pickle
from torch_speedcp._model import save_load
from torch_speedcp._model.binding import Binding
from torch_speedcp._model.calibrate import Sources, calibrate
from torch_speedcp._model.compare import compare
from torch_speedcp._model.data import loaders, samplers
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.module_utils import unwrapped
from torch_speedcp._model.predictor import SetPredictor, attach, bindings_of, predictor_of
from torch_speedcp._model.reading.nested_tensors import tensors_in
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.reader import Code
from torch_speedcp._model.sharding import sharded_modules
from torch_speedcp._model.staleness.monitor import fingerprint_in
from torch_speedcp._sets.fitting import MAX_TRAINING_ROWS
from torch_speedcp._sets.scores import ClassificationScore, RegressionScore
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.registry import require_suited
from torch_speedcp._storage.files import KEY

_LOADERS = ("calibration_loader", "tuning_loader", "training_loader")
_SPARE_CALIBRATIONS = 3


class _NoPredictorError(RuntimeError, AttributeError):
    """Lightning inspects every member of a callback, and passes over those that raise an ``AttributeError``."""


class ConformalHead(Callback):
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
        given = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        # A head may calibrate several times, which an iterator cannot give.
        given |= {
            name: _kept(given[name], MAX_TRAINING_ROWS if name == "training_loader" else MAX_ROWS) for name in _LOADERS
        }
        given |= {name: samplers.with_its_rows_listed(given[name], name) for name in _LOADERS[:2]}
        if split_batch is None:  # which could be for a batch that is a list of samples
            given |= {name: loaders.pooled_lists(given[name]) for name in _LOADERS}
        self._arguments, self._options = given, _options(given)
        self._summary: str | None = None
        self._latest_predictor: weakref.ref[SetPredictor] | None = None
        # This keeps a Trainer's model alive, since the user may have no other reference to it.
        self._trainers_predictor: SetPredictor | None = None
        self._restored: dict[str, Any] | None = None
        self._test_log: TestLog | None = None
        self._uneven: UnevenRanks | None = None
        self._early_warning: EarlyWarning | None = None
        self._is_prepared, self._watch = False, StepWatch()
        self._old_checkpoints: checkpoints.Versions | None = None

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
        predictor = self._calibrate(model, datamodule, Ranks.of_process_group() if distributed else Ranks())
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
        sources = self._sources(inner, vars(inner).get("_trainer"), datamodule)
        return compare(inner, sources, self._options, test_loader, groups, check_calibrators(calibrators))

    def summary(self) -> str:
        """What the latest calibration inferred and chose, and which guarantee holds."""
        if self._summary is None:
            raise RuntimeError("nothing is calibrated yet; run trainer.fit or head.calibrate(model) first")
        return self._summary

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._restored = self._old_checkpoints = None
        self._watch = StepWatch()
        trainer_access.require_supported(
            trainer, [each for each in trainer.callbacks if isinstance(each, ConformalHead)]
        )
        trainer_access.end_gloo_at_exit(trainer)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Say now, and not after hours of training, if the calibration cannot work."""
        self._old_checkpoints = checkpoints.versions(trainer) if trainer.is_global_zero else {}
        sources = self._sources(pl_module, trainer, warns=False)
        self._early_warning = EarlyWarning(pl_module, sources, self._options)
        self._early_warning.check_calibration_batch()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if self._early_warning is not None:
            self._early_warning.check_training_batch(batch)
            self._early_warning = None
        self._watch.start(pl_module, "training_step", batch)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._watch.start(pl_module, "validation_step", batch)

    def on_test_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._watch.start(pl_module, "test_step", batch)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._watch.stop()

    on_validation_batch_end = on_train_batch_end

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._stop_watching()
        self._watch = StepWatch()
        self._early_warning = None

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._watch.stop()
        # Only now have weight averaging and the checkpoint callbacks all finished.
        ranks, options = trainer_access.ranks_of(trainer), self._options
        if trainer.progress_bar_callback is None:
            options = replace(options, settings=replace(options.settings, progress=False))
        with trainer_access.rescuing_weights(trainer), trainer_access.on_accelerator(trainer):
            sources = ranks.each(lambda: self._sources(pl_module, trainer))
            if trainer.checkpoint_callbacks:  # their weights need a pass of their own
                held_out = [
                    each if each is None else loaders.replayable(each, sources.framework)
                    for each in (sources.calibration, sources.tuning)
                ]
                sources = replace(sources, calibration=held_out[0], tuning=held_out[1])

            def calibrated() -> Binding:
                return calibrate(pl_module, sources, options, ranks)

            live = calibrated()
            predictor = self._adopt(SetPredictor(pl_module, [live]), pl_module)
            # Some libraries load the best weights again once fit returns.
            bindings_of(predictor).all += checkpoints.add_calibrations(
                trainer, live, calibrated, ranks, self._old_checkpoints
            )
            if trainer_access.is_spawned(trainer):  # the parent process gets the weights back, and nothing else
                path = ranks.first(lambda: trainer_access.path_for_the_parent(trainer))
                ranks.first(lambda: save_load.save_calibration(pl_module, path))
                trainer.print(f"ConformalHead: for the final weights, call load_calibration(model, {path!r})")

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        predictor = predictor_of(pl_module)
        current = None if predictor is None else bindings_of(predictor).current()
        if current is not None:
            checkpoint[KEY] = current[0].state_dict()

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._restored = checkpoint.get(KEY, {})

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if trainer.state.fn == "validate":
            self._restore(trainer, pl_module)

    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        self._restore(trainer, pl_module)
        self._is_prepared = self._prepare(trainer, pl_module)

    on_test_start = on_predict_start

    def on_predict_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """Other callbacks or the module may have swapped other weights in since, such as their moving average."""
        self._is_prepared = self._is_prepared and self._prepare(trainer, pl_module)
        predictor, sharded = predictor_of(pl_module), sharded_modules(pl_module.modules())
        if self._is_prepared and predictor and sharded:
            count = sum(trainer.num_test_batches if trainer.testing else trainer.num_predict_batches)
            self._uneven = UnevenRanks(bindings_of(predictor), sharded[0], count, trainer_access.ranks_of(trainer))

    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._uneven is not None:
            self._uneven.after_step(batch)

    def on_test_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self.on_predict_epoch_start(trainer, pl_module)
        predictor = predictor_of(pl_module) if self._is_prepared else None
        self._test_log = None if predictor is None else TestLog(predictor, trainer, self._options.mask)

    def on_test_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._watch.stop()
        if self._test_log is not None:
            self._test_log.update(batch, batch_idx, dataloader_idx, self._watch.watched(pl_module))
        self.on_predict_batch_end(trainer, pl_module, outputs, batch, batch_idx)

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if (log := self._close_test_log()) is not None:
            values = log.compute(trainer_access.ranks_of(trainer), pl_module.device)
            pl_module.log_dict(values, add_dataloader_idx=False, sync_dist=True)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._stop_watching()
        self._close_test_log()

    def on_init_end(self, *_: Any, **__: Any) -> NoReturn:
        """The first event of a ``transformers.Trainer``."""
        raise TypeError(
            "ConformalHead is a Lightning callback, which transformers.Trainer cannot run. Leave it out of callbacks, "
            "and after training write: head = ConformalHead(trainer.get_eval_dataloader(held_out_dataset)); "
            "head.calibrate(trainer.model)"
        )

    on_train_begin = on_prediction_step = on_init_end

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"format_version": FORMAT_VERSION, "arguments": self._arguments, "summary": self._summary, "own": own}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "format_version" not in pickled:
            pickled = head_pickle(pickled)
        require_known_version(pickled)
        ConformalHead.__init__(self, **pickled["arguments"])
        vars(self).update(pickled["own"], _summary=pickled["summary"])

    def _calibrate(self, model: nn.Module, datamodule: Any, ranks: Ranks) -> SetPredictor:
        inner = unwrapped(model)
        sources = ranks.each(lambda: self._sources(inner, vars(inner).get("_trainer"), datamodule))
        return self._adopt(SetPredictor(inner, [calibrate(inner, sources, self._options, ranks)]), model)

    def _adopt(self, predictor: SetPredictor, model: nn.Module) -> SetPredictor:
        attach(predictor, model)
        self._summary = predictor.summary()
        self._latest_predictor = weakref.ref(predictor)
        self._trainers_predictor = predictor
        return predictor

    def _stop_watching(self) -> None:
        self._watch.stop()
        if self._uneven is not None:
            self._uneven.close()
        self._uneven = None

    def _close_test_log(self) -> TestLog | None:
        log, self._test_log = self._test_log, None
        if log is not None:
            log.close()
        return log

    def _sources(self, model: nn.Module, trainer: Any, datamodule: Any = None, warns: bool = True) -> Sources:
        datamodule = getattr(trainer, "datamodule", None) if datamodule is None else datamodule
        (calibration, tuning, training), owners = (self._arguments[name] for name in _LOADERS), [datamodule, model]
        return Sources(
            trainer_access.calibration_loader(calibration, owners, trainer, warns),
            trainer_access.resolved(tuning, "tuning_dataloader", owners, trainer),
            trainer_access.training_loader(trainer)
            if training is None
            else trainer_access.resolved(training, None, owners, trainer),
            training is not None,
            Lightning(datamodule),
            self._watch.watched(model),
        )

    def _restore(self, trainer: Any, model: nn.Module) -> None:
        """Attach the calibration in the checkpoint that the Trainer has just loaded, if there is one."""
        if trainer.ckpt_path is None:
            return
        # A weights-only checkpoint calls no callback's hook.
        state = checkpoints.stored_calibration(trainer, trainer.ckpt_path) if self._restored is None else self._restored
        if not state:
            return
        require_known_version(state)
        # Another callback may have put other weights in place, as WeightAveraging does.
        if fingerprint_in(state).differing(model) is None:
            return
        options, own, earlier = self._options, self._options.settings.template, predictor_of(model)
        own_objects = options.settings.score, own._user_kernel, own.embedding
        predictor = self._adopt(save_load.restore(model, state, options.code, trainer.datamodule, *own_objects), model)
        bindings_of(predictor).all += [
            each for each in (bindings_of(earlier).all if earlier else []) if not each.monitor.inspect(model)
        ]
        if unmet := checkpoints.unmet_options(options, bindings_of(predictor).all[0]):
            warn(
                f"the checkpoint's calibration, at alpha = {predictor.layer._fitted.alpha:g}, is kept although "
                f"this callback differs from it in {', '.join(unmet)}; for a new one, load the weights and call "
                "head.calibrate(model)."
            )

    def _prepare(self, trainer: Any, model: nn.Module) -> bool:
        """Whether the weights that are about to be used have a calibration, after making one if they need it."""
        predictor, ranks = predictor_of(model), trainer_access.ranks_of(trainer)
        if all(ranks.all(lambda: predictor is not None and bindings_of(predictor).current() is not None)):
            return True
        try:
            self._sources(model, trainer, warns=False)
        except (ValueError, AttributeError) as error:  # a datamodule may only have set up its test data
            warn(f"ConformalHead has no calibration for these weights: {error}")
            return False
        fresh = self._calibrate(model, None, ranks)
        bindings_of(fresh).all += (
            bindings_of(predictor).all[:_SPARE_CALIBRATIONS] if predictor else []
        )  # the swap may be undone
        return True


def _kept(loader: Any, n_rows: int) -> Any:
    """With any iterator read now, for up to ``n_rows``, since what it refers to may change or close."""
    if type(loader) in (list, tuple) and any(isinstance(each, Iterator) for each in loader):
        return [_kept(each, n_rows) for each in loader]
    if type(loader) is dict:
        return {name: _kept(each, n_rows) for name, each in loader.items()}
    if not isinstance(loader, Iterator) or Lightning().members(loader) is not None:
        return loader
    replay = loaders.Replay(loader)
    for batch in replay:
        n_rows -= max([1, *(len(each) for each in tensors_in(batch)[:1] if each.ndim)])
        if n_rows < 0:
            break
    return replay


def _options(given: dict[str, Any]) -> Options:
    groups, reading, layer = given["groups"], given["read_output"], given["layer"]
    named_groups, own_groups = (groups, None) if isinstance(groups, str) else (None, groups)
    key, own_reading = (reading, None) if isinstance(reading, int | str) else (None, reading)
    statistical = {field.name: given[field.name] for field in fields(Settings) if field.name in given}
    statistical["groups"] = named_groups
    settings = Settings(**statistical)
    require_suited(settings)
    code = Code(given["split_batch"], own_reading, given["embed"], own_groups, given["features"])
    if layer is not None and (code.embed or not isinstance(layer, str)):
        raise ValueError("layer must be a name from model.named_modules(), and cannot be combined with embed")
    if given["subjects"] is not None and not callable(given["subjects"]):
        raise ValueError(f"subjects must be a function from a batch to each row's subject, not {given['subjects']!r}")
    if given["training_loader"] is not None:
        settings.review_training_rows("training_loader")
    return Options(settings, code, layer, key, given["subjects"], given["mask"])
