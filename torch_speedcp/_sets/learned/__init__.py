"""The tasks of ``score="learned"``, which learn their nonconformity score on the tuning rows."""
