"""The one reader of delimited text, as people and spreadsheets save it."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from .files import File
from .messages import DataError, report_left_out

DELIMITERS = ",;\t| "
MAX_LINES_ABOVE_TABLE = 20
MISSING = ("", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none")
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
MARKED_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
WHOLE_NUMBER = r"\+?\d+(?:[.,]00?)?"
COMMA_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"


class MissingHeaderError(DataError):
    """No line near the top of the file starts the table."""


@dataclass(frozen=True)
class Table:
    """Trimmed text cells, indexed by line number. Column names are in lower case, with spaces for underscores.

    A file in a legacy code page does not say which, so its accents are unreadable in any column that is used.
    """

    path: PurePath
    cells: pd.DataFrame
    delimiter: str
    is_legacy: bool

    def require_readable(self, column: str) -> None:
        if self.is_legacy:
            is_unreadable = self.cells[column].str.contains(UNREADABLE, regex=False)
            self.reject(column, is_unreadable, "has a character of an unknown code page. Save it as UTF-8")

    def without_gaps(self, *columns: str) -> "Table":
        """Leave out, and report, the rows that have no value in one of `columns`."""
        has_gap = self.cells[list(columns)].map(lambda cell: cell.lower() in MISSING).any(axis=1)
        wanted = " or ".join(map(repr, columns))
        if has_gap.all():
            raise DataError(f"{self.path}: every row lacks a value for {wanted}.")
        reason = f"no value for {wanted}, first on line {has_gap.idxmax()}"
        report_left_out(has_gap.sum(), len(has_gap), f"rows of {self.path.name}", reason)
        return Table(self.path, self.cells[~has_gap], self.delimiter, self.is_legacy)

    def numbers(self, column: str) -> np.ndarray:
        """The column as floats, with NaN where a value is missing."""
        self.require_readable(column)
        text = self.cells[column].str.replace("\N{MINUS SIGN}", "-")
        has_comma = text.str.contains(",")
        if text.str.contains(".", regex=False).any():
            self.reject(column, has_comma, "has a comma, but the column also has decimal points. Use one of the two")
        # Semicolons are how a spreadsheet shows that its commas are decimal.
        if self.delimiter != ";" and text[has_comma].str.fullmatch(COMMA_THOUSANDS).all():
            self.reject(column, has_comma, "could have a decimal or a thousands comma. Write it without the comma")
        values = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
        self.reject(column, ~np.isfinite(values) & ~text.str.lower().isin(MISSING), "is not a finite number")
        return values.to_numpy()

    def counts(self, column: str) -> np.ndarray:
        """The column as integers. 1.000 and 1,000 are refused, since either could mean one or a thousand."""
        text = self.cells[column]
        self.reject(column, ~text.str.fullmatch(WHOLE_NUMBER), "is not a count. Write it in digits alone")
        return pd.to_numeric(text.str.replace(",", ".")).to_numpy(np.int64)

    def reject(self, column: str, is_bad: pd.Series, problem: str) -> None:
        """Stop at the first bad cell of the column, if there is one."""
        if is_bad.any():
            line = is_bad.idxmax()
            raise DataError(f"{self.path}, line {line}, column {column!r}: {self.cells.at[line, column]!r} {problem}.")


def read_table(
    file: File,
    *required: str,
    one_of: Sequence[str] = (),
    default_header: Callable[[list[str]], Sequence[str] | None] = lambda fields: None,
) -> Table:
    """Read the table whose header has all the `required` columns and at least `one_of` some others.

    For files that may have no header, `default_header` gives the names for a row of data, and None for other lines.
    """
    choices = [[name] for name in required] + ([one_of] if one_of else [])
    text, is_legacy = _decode(file)
    lines = io.StringIO(text, newline=None).readlines()
    for n_above, line in enumerate(lines[:MAX_LINES_ABOVE_TABLE]):
        for delimiter in DELIMITERS:
            fields = _fields(line, delimiter)
            header = [re.sub(r"[\s_-]+", " ", field).lower() for field in fields]
            if all(any(name in header for name in names) for names in choices):
                n_skipped = n_above + 1
            elif header := default_header(fields):
                n_skipped = n_above
            else:
                continue
            n_titles = sum(bool(above.strip(DELIMITERS + '"\n')) for above in lines[:n_above])
            report_left_out(n_titles, len(lines), f"lines of {file.path.name}", "they stand above the table")
            table = Table(file.path, _cells(file.path, lines, n_skipped, delimiter, header), delimiter, is_legacy)
            for names in choices:
                for name in [name for name in names if name in table.cells][:1]:
                    table.require_readable(name)
            return table
    if not (first_line := next(filter(None, map(str.strip, lines)), None)):
        raise DataError(f"{file.path} is empty.")
    wanted = " and ".join(" or ".join(map(repr, names)) for names in choices)
    raise MissingHeaderError(f"{file.path} has no header with {wanted}. It begins {first_line[:120]!r}.")


def _decode(file: File) -> tuple[str, bool]:
    """The text, and whether it is in a legacy code page."""
    if file.content.startswith(WORKBOOK_MARKS):
        raise DataError(f"{file.path} is a workbook or an archive, not text. Save the table as CSV.")
    encoding = next((name for name, marks in MARKED_ENCODINGS.items() if file.content.startswith(marks)), "utf-8")
    try:
        text, is_legacy = file.content.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise DataError(f"{file.path} is marked as {encoding.upper()}, but is not. Save it as UTF-8.") from error
        text, is_legacy = file.content.decode(encoding, errors="replace"), True
    if "\0" in text:
        raise DataError(f"{file.path} is binary, or UTF-16 without a byte-order mark. Save it as CSV in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a"), is_legacy  # the start and end marks of Windows programs


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        fields = [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _cells(path: PurePath, lines: list[str], n_skipped: int, delimiter: str, header: Sequence[str]) -> pd.DataFrame:
    # pandas.read_csv pads a short row without a word, which would put its values under the wrong names.
    reader = csv.reader(lines[n_skipped:], delimiter=delimiter, skipinitialspace=True)
    rows, line, width = {}, n_skipped + 1, len(header)
    try:
        for fields in reader:
            row = list(map(str.strip, fields))
            if any(row):
                if len(row) < width or any(row[width:]):
                    raise DataError(
                        f"{path}, line {line}: {len(row)} fields where the table has {width}. "
                        f"Look for a missing or extra {delimiter!r} or quotation mark."
                    )
                rows[line] = row[:width]
            line = n_skipped + reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, line {line}: {error}. Look for a quotation mark that is not closed.") from error
    if not rows:
        raise DataError(f"{path} has a header but no rows.")
    cells = pd.DataFrame(np.array(list(rows.values()), dtype=object), list(rows), header, dtype=object)
    cells = cells.loc[:, cells.columns != ""]  # a saved index has no name
    if cells.columns.has_duplicates:
        raise DataError(f"{path} has two columns named {cells.columns[cells.columns.duplicated()][0]!r}.")
    return cells
