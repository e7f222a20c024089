"""Following drift with newly labelled rows, and noticing it.

Start with ``tracker.py``, which describes how cutoffs are moved. ``centre.py`` shifts intervals, and ``alarm.py`` tests
for drift. ``starting.py`` builds trackers and alarms from a fitted calibrator, and ``moved_rule.py`` answers requests.

In shapes, m counts the rows of a batch and g its groups. Rows are *in flight* while their sets have been issued but
their targets have not reached ``update``. A set cannot profit from the targets of such rows.
"""
