"""The normalised Communities and Crime table of the UCI repository."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .files import read_file
from .messages import DataError, report_left_out
from .tables import MissingHeaderError, read_table

IDENTIFIERS = ("state", "county", "community", "communityname", "fold")
N_PREDICTORS = 122
TARGET = "violentcrimesperpop"


class Communities(NamedTuple):
    predictors: np.ndarray
    crime_rates: np.ndarray


def read_communities(path: Path) -> Communities:
    """Read the table, with or without its header, and keep the predictors that every community has."""
    file = read_file(path, "communities.data", "communities*.csv")
    try:
        table = read_table(file, TARGET, default_header=_header)
    except MissingHeaderError as error:
        n_columns = len(IDENTIFIERS) + N_PREDICTORS + 1
        raise DataError(f"{error} Without a header, it needs the {n_columns} columns of communities.data.") from error
    table = table.without_gaps(TARGET)
    names = [name for name in table.cells if name not in (*IDENTIFIERS, TARGET)]
    if len(names) != N_PREDICTORS:
        raise DataError(
            f"{file.path} has {len(names)} predictors, where the normalised set has {N_PREDICTORS}. "
            "The unnormalised set will not do: its counts of each crime give the target away."
        )
    predictors = np.column_stack([table.numbers(name) for name in names])
    complete = ~np.isnan(predictors).any(axis=0)
    if not complete.any():
        raise DataError(f"{file.path}: every predictor has missing values. Look for a row that is nearly empty.")
    report_left_out((~complete).sum(), N_PREDICTORS, "predictors", "they have missing values")
    return Communities(predictors[:, complete], table.numbers(TARGET))


def _header(fields: list[str]) -> list[str] | None:
    header = [*IDENTIFIERS, *(f"predictor {number + 1}" for number in range(N_PREDICTORS)), TARGET]
    return header if len(fields) == len(header) and fields[0].isdigit() else None
