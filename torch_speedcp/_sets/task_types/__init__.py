"""One file for each kind of prediction, behind the interface in ``base``."""
