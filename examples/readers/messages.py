"""What a reader tells the user: why it stopped, or what it left out."""

import sys


class DataError(Exception):
    """The data cannot be used. The message names the file and the cause."""


def report_left_out(count: int, total: int, things: str, reason: str) -> None:
    if count:
        print(f"Left out {count:,} of {total:,} {things}: {reason}.", file=sys.stderr)
