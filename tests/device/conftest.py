"""The checks in this folder run on the stand-in for a GPU, in a process of their own: see ``tests/test_device.py``.

To run one file: ``python -m pytest tests/device/check_stand_in.py``. Put ``FAKE_DEVICE=mps`` before that for Apple's.
"""

import os

if os.environ.get("FAKE_DEVICE") == "mps":
    from tests import fake_device

    fake_device.posing_as_mps()
