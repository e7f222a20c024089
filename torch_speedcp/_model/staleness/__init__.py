"""Noticing that a model is no longer the function that was calibrated.

Start with ``monitor.py``, which directs the check. A *pass* is one forward pass of the model, and a *key* names one of
its attributes. The other modules hold these parts:

- ``baseline``: builds the monitor while the model is calibrated.
- ``weights``: the ``Fingerprint``, which holds a hash of each weight.
- ``survey`` and ``attributes``: a ``Survey`` lists the attributes as they are now, and the ``Record`` as they were at
  calibration. ``contents`` and ``closed_objects`` say how far we look into an attribute.
- ``stamp`` and ``tensor_marks``: the cheap test, before each request, of whether anything has changed.
- ``comparison``: runs a batch with the recorded attributes. ``put_back`` gives them to the model, and ``undo`` removes
  the traces of that pass.
- ``trials`` and ``mentions``: decide how long a change without effect must still be compared.
- ``messages``: the errors and warnings.
"""
