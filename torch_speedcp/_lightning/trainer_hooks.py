"""What a ``ConformalHead`` does at each event of a Lightning Trainer.

- When training starts, it tries one batch, so that a calibration that cannot work fails early.
- At the end of ``fit`` it calibrates the model, and the checkpoints that the fit kept.
- Before ``validate``, ``test`` and ``predict`` it attaches the calibration of the checkpoint that was loaded. For the
  last two it calibrates anew if the weights have none.
- During ``test`` it logs coverage and size.

The Trainer and its module are typed ``Any``, since they may come from ``lightning`` or from ``pytorch_lightning``.
"""

from __future__ import annotations

import weakref
from dataclasses import replace
from typing import Any, NoReturn

from torch import nn

from torch_speedcp._common.versions import require_known_version
from torch_speedcp._common.warning import warn
from torch_speedcp._lightning import checkpoints, trainer_access
from torch_speedcp._lightning.callback_base import Callback
from torch_speedcp._lightning.early_warning import EarlyWarning
from torch_speedcp._lightning.framework import Lightning
from torch_speedcp._lightning.head_options import GivenLoaders
from torch_speedcp._lightning.step_watch import StepWatch
from torch_speedcp._lightning.test_logging import TestLog
from torch_speedcp._lightning.uneven_ranks import UnevenRanks
from torch_speedcp._model import save_load
from torch_speedcp._model.binding import Binding
from torch_speedcp._model.calibrate import Sources, calibrate
from torch_speedcp._model.data import loaders
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.module_utils import unwrapped
from torch_speedcp._model.predictor import SetPredictor, attach, bindings_of, predictor_of
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.sharding import sharded_modules
from torch_speedcp._model.staleness.monitor import fingerprint_in
from torch_speedcp._storage.files import KEY

#: So many earlier calibrations stay with a model whose weights were swapped, since the swap may be undone.
_SPARE_CALIBRATIONS = 3


class TrainerHooks(Callback):
    """The base of ``ConformalHead``. Its public methods are Lightning's hooks, which only a Trainer calls."""

    def __init__(self, given_loaders: GivenLoaders, options: Options) -> None:
        self._loaders = given_loaders
        self._options = options

        # The latest calibration.
        self._summary: str | None = None
        self._latest_predictor: weakref.ref[SetPredictor] | None = None
        # This keeps a Trainer's model alive, since the user may have no other reference to it.
        self._trainers_predictor: SetPredictor | None = None

        # The Trainer's current run.
        self._watch = StepWatch()
        self._early_warning: EarlyWarning | None = None
        self._checkpoints_before_fit: checkpoints.Versions | None = None
        self._loaded_state: dict[str, Any] | None = None
        self._is_calibrated = False
        self._test_log: TestLog | None = None
        self._uneven_ranks: UnevenRanks | None = None

    # The start and the end of every run.

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Forget the previous run, and refuse a Trainer that cannot be served."""
        self._loaded_state = None
        self._checkpoints_before_fit = None
        self._watch = StepWatch()
        heads = [callback for callback in trainer.callbacks if isinstance(callback, TrainerHooks)]
        trainer_access.require_supported(trainer, len(heads))
        trainer_access.end_gloo_at_exit(trainer)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Take our hooks off the model, and drop the batches that were recorded."""
        self._remove_hooks()
        self._watch = StepWatch()
        self._early_warning = None

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        """Leave the model and the Trainer as they were, since ``teardown`` will not run."""
        self._remove_hooks()
        self._close_test_log()

    # Fitting.

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Say now, and not after hours of training, if the calibration cannot work."""
        self._checkpoints_before_fit = checkpoints.versions(trainer) if trainer.is_global_zero else {}
        sources = self._sources(pl_module, trainer, warns=False)
        self._early_warning = EarlyWarning(pl_module, sources, self._options)
        self._early_warning.check_calibration_batch()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        """Check the first training batch, and start to record what the step gives to the network."""
        if self._early_warning is not None:
            self._early_warning.check_training_batch(batch)
            self._early_warning = None
        self._watch.start(pl_module, "training_step", batch)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Stop recording the training step."""
        self._watch.stop()

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Start to record what the validation step gives to the network."""
        self._watch.start(pl_module, "validation_step", batch)

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        """Stop recording the validation step."""
        self._watch.stop()

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        """Calibrate the model and its checkpoints. Only now have weight averaging and checkpointing all finished."""
        self._watch.stop()
        ranks = trainer_access.ranks_of(trainer)
        options = self._options
        if trainer.progress_bar_callback is None:
            options = replace(options, settings=replace(options.settings, progress=False))

        with trainer_access.rescuing_weights(trainer), trainer_access.on_accelerator(trainer):
            sources = ranks.each(lambda: self._sources(pl_module, trainer))
            if trainer.checkpoint_callbacks:  # the weights of each checkpoint need another pass over the data
                sources = _replayable(sources)

            def calibrate_current_weights() -> Binding:
                return calibrate(pl_module, sources, options, ranks)

            final = calibrate_current_weights()
            predictor = self._adopt(SetPredictor(pl_module, [final]), pl_module)
            # Some libraries load the best weights again once fit returns, so the predictor keeps theirs too.
            bindings_of(predictor).all += checkpoints.add_calibrations(
                trainer, final, calibrate_current_weights, ranks, self._checkpoints_before_fit
            )
            if trainer_access.is_spawned(trainer):
                _save_for_the_parent(trainer, pl_module, ranks)

    # Checkpoints.

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Add the calibration of the model's current weights to the checkpoint, if they have one."""
        binding = _current_binding(predictor_of(pl_module))
        if binding is not None:
            checkpoint[KEY] = binding.state_dict()

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Keep the checkpoint's calibration until validation, testing or prediction starts."""
        self._loaded_state = checkpoint.get(KEY, {})

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        """Attach the checkpoint's calibration under ``trainer.validate``, but not in the course of a fit."""
        if trainer.state.fn == "validate":
            self._restore(trainer, pl_module)

    # Predicting.

    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        """Attach the checkpoint's calibration, or make one if the weights have none."""
        self._start_inference(trainer, pl_module)

    def on_predict_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """Calibrate again if other weights were swapped in since the start, such as their moving average."""
        self._start_inference_epoch(trainer, pl_module)

    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Keep this rank of a sharded model in step with ranks that have more batches."""
        if self._uneven_ranks is not None:
            self._uneven_ranks.after_step(batch)

    # Testing, which is predicting with a log.

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        """Attach the checkpoint's calibration, or make one if the weights have none."""
        self._start_inference(trainer, pl_module)

    def on_test_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """Open the log of coverage and size, if the weights have a calibration."""
        self._start_inference_epoch(trainer, pl_module)
        predictor = predictor_of(pl_module)
        self._test_log = None
        if self._is_calibrated and predictor is not None:
            self._test_log = TestLog(predictor, trainer, self._options.mask)

    def on_test_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Start to record what the test step gives to the network."""
        self._watch.start(pl_module, "test_step", batch)

    def on_test_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Make the batch's sets, and count how many hold their targets."""
        self._watch.stop()
        if self._test_log is not None:
            self._test_log.update(batch, batch_idx, dataloader_idx, self._watch.watched(pl_module))
        if self._uneven_ranks is not None:
            self._uneven_ranks.after_step(batch)

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        """Log coverage and size, over all ranks."""
        log = self._close_test_log()
        if log is not None:
            values = log.compute(trainer_access.ranks_of(trainer), pl_module.device)
            pl_module.log_dict(values, add_dataloader_idx=False, sync_dist=True)

    # The events with which a transformers.Trainer may begin.

    def on_init_end(self, *_: Any, **__: Any) -> NoReturn:
        """Tell someone who has passed this callback to a ``transformers.Trainer`` what to do instead."""
        raise TypeError(
            "ConformalHead is a Lightning callback, which transformers.Trainer cannot run. Leave it out of callbacks, "
            "and after training write: head = ConformalHead(trainer.get_eval_dataloader(held_out_dataset)); "
            "head.calibrate(trainer.model)"
        )

    on_train_begin = on_init_end
    on_prediction_step = on_init_end

    # Calibrating, which ConformalHead also does without a Trainer.

    def _sources(self, model: nn.Module, trainer: Any, datamodule: Any = None, warns: bool = True) -> Sources:
        """Find the data for a calibration. ``warns`` says whether to warn if that is the validation data."""
        if datamodule is None:
            datamodule = getattr(trainer, "datamodule", None)
        owners = [datamodule, model]
        given = self._loaders
        calibration = trainer_access.calibration_loader(given.calibration_loader, owners, trainer, warns)
        tuning = trainer_access.resolved(given.tuning_loader, "tuning_dataloader", owners, trainer)
        if given.training_loader is None:
            training = trainer_access.training_loader(trainer)
        else:
            training = trainer_access.resolved(given.training_loader, None, owners, trainer)
        return Sources(
            calibration=calibration,
            tuning=tuning,
            training=training,
            training_is_given=given.training_loader is not None,
            framework=Lightning(datamodule),
            watched=self._watch.watched(model),
        )

    def _calibrate(self, model: nn.Module, datamodule: Any, ranks: Ranks) -> SetPredictor:
        """Calibrate the model's current weights, and attach the predictor."""
        inner = unwrapped(model)
        sources = ranks.each(lambda: self._sources(inner, trainer_access.trainer_of(inner), datamodule))
        binding = calibrate(inner, sources, self._options, ranks)
        return self._adopt(SetPredictor(inner, [binding]), model)

    def _adopt(self, predictor: SetPredictor, model: nn.Module) -> SetPredictor:
        """Make ``predictor`` the model's ``predict_set``, and this head's latest calibration."""
        attach(predictor, model)
        self._summary = predictor.summary()
        self._latest_predictor = weakref.ref(predictor)
        self._trainers_predictor = predictor
        return predictor

    def _start_inference(self, trainer: Any, model: nn.Module) -> None:
        self._restore(trainer, model)
        self._is_calibrated = self._calibrate_if_needed(trainer, model)

    def _start_inference_epoch(self, trainer: Any, model: nn.Module) -> None:
        """Check the weights once more, and prepare a sharded model for ranks with unequal numbers of batches."""
        if self._is_calibrated:
            self._is_calibrated = self._calibrate_if_needed(trainer, model)
        predictor = predictor_of(model)
        sharded = sharded_modules(model.modules())
        if self._is_calibrated and predictor is not None and sharded:
            n_batches = sum(trainer.num_test_batches if trainer.testing else trainer.num_predict_batches)
            ranks = trainer_access.ranks_of(trainer)
            self._uneven_ranks = UnevenRanks(bindings_of(predictor), sharded[0], n_batches, ranks)

    def _calibrate_if_needed(self, trainer: Any, model: nn.Module) -> bool:
        """Calibrate the current weights unless that is done. Return False if there is no data to do it with."""
        earlier = predictor_of(model)
        ranks = trainer_access.ranks_of(trainer)
        if all(ranks.all(lambda: _current_binding(earlier) is not None)):
            return True
        try:
            self._sources(model, trainer, warns=False)
        except (ValueError, AttributeError) as error:  # a datamodule may only have set up its test data
            warn(f"ConformalHead has no calibration for these weights: {error}")
            return False
        predictor = self._calibrate(model, None, ranks)
        if earlier is not None:
            bindings_of(predictor).all += bindings_of(earlier).all[:_SPARE_CALIBRATIONS]
        return True

    def _restore(self, trainer: Any, model: nn.Module) -> None:
        """Attach the calibration in the checkpoint that the Trainer has just loaded, if there is one."""
        state = self._state_in_checkpoint(trainer)
        if not state:
            return
        require_known_version(state)
        # Another callback may have put other weights in place, as WeightAveraging does.
        if fingerprint_in(state).differing(model) is None:
            return

        earlier = predictor_of(model)
        settings = self._options.settings
        predictor = save_load.restore(
            model,
            state,
            self._options.code,
            trainer.datamodule,
            score=settings.score,
            kernel=settings.template._user_kernel,
            embedding=settings.template.embedding,
        )
        self._adopt(predictor, model)
        bindings = bindings_of(predictor)
        if earlier is not None:  # its calibrations of other weights stay, since those may be loaded again
            bindings.all += [binding for binding in bindings_of(earlier).all if not binding.monitor.inspect(model)]

        unmet = checkpoints.unmet_options(self._options, bindings.all[0])
        if unmet:
            warn(
                f"the checkpoint's calibration, at alpha = {predictor.layer._fitted.alpha:g}, is kept although "
                f"this callback differs from it in {', '.join(unmet)}; for a new one, load the weights and call "
                "head.calibrate(model)."
            )

    def _state_in_checkpoint(self, trainer: Any) -> dict[str, Any] | None:
        if trainer.ckpt_path is None:
            return None
        if self._loaded_state is None:  # a weights-only checkpoint calls no callback's hook
            return checkpoints.stored_calibration(trainer, trainer.ckpt_path)
        return self._loaded_state

    def _remove_hooks(self) -> None:
        self._watch.stop()
        if self._uneven_ranks is not None:
            self._uneven_ranks.close()
        self._uneven_ranks = None

    def _close_test_log(self) -> TestLog | None:
        """Close the test log, and return it if one was open."""
        log = self._test_log
        self._test_log = None
        if log is not None:
            log.close()
        return log


def _current_binding(predictor: SetPredictor | None) -> Binding | None:
    """Return the predictor's calibration for the weights that its model has now, if it has one."""
    if predictor is None:
        return None
    current = bindings_of(predictor).current()
    if current is None:
        return None
    binding, _ = current
    return binding


def _replayable(sources: Sources) -> Sources:
    """Return the same sources with held-out data that can be read several times."""
    calibration = loaders.replayable(sources.calibration, sources.framework)
    tuning = None if sources.tuning is None else loaders.replayable(sources.tuning, sources.framework)
    return replace(sources, calibration=calibration, tuning=tuning)


def _save_for_the_parent(trainer: Any, model: nn.Module, ranks: Ranks) -> None:
    """Write the calibration to a file, since the parent of a spawned run gets the weights back and nothing else."""
    path = ranks.first(lambda: trainer_access.path_for_the_parent(trainer))
    ranks.first(lambda: save_load.save_calibration(model, path))
    trainer.print(f"ConformalHead: for the final weights, call load_calibration(model, {path!r})")
