"""The version of the stored format."""

from __future__ import annotations

from typing import Any

FORMAT_VERSION = 4


def require_known_version(state: dict[str, Any]) -> None:
    """Refuse a state that a later release wrote."""
    if state["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"this calibration has format version {state['format_version']!r}, and this release reads up to "
            f"version {FORMAT_VERSION}; upgrade torch_speedcp to read a newer one"
        )
