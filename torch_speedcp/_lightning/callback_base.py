"""A callback base that the Trainers of both ``lightning`` and ``pytorch_lightning`` accept."""

import logging
import sys

_USERS_PACKAGE = next((name for name in ("lightning.pytorch", "pytorch_lightning") if name in sys.modules), None)

import lightning.pytorch  # noqa: E402
import pytorch_lightning  # noqa: E402
from lightning.fabric.utilities.rank_zero import rank_zero_module  # noqa: E402

# Each package's import takes over the logger that both write to, which would undo the user's log settings.
rank_zero_module.log = logging.getLogger(f"{_USERS_PACKAGE or 'lightning.pytorch'}.utilities.rank_zero")


class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """A callback of both packages, since each Trainer checks that a callback derives from its own class."""
