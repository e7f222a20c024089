"""Abstracts of arXiv papers with their citation counts."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .files import File, read_files
from .messages import report_left_out
from .tables import read_table


class Papers(NamedTuple):
    abstracts: list[str]
    citations: np.ndarray


def read_papers(*paths: Path) -> Papers:
    """Pool CSV files, or the NAID files in folders or archives, and keep each abstract once."""
    files = [file for path in paths for file in read_files(path, "naid_*.csv", "arxiv*.csv")]
    papers = pd.concat(map(_read_csv, files), ignore_index=True)
    # NAID's files overlap: the same paper can be in a yearly file and in a pooled one.
    repeated = papers["abstract"].str.lower().duplicated()
    report_left_out(repeated.sum(), len(papers), "papers", "they repeat an earlier abstract")
    papers = papers[~repeated]
    return Papers(papers["abstract"].tolist(), papers["citations"].to_numpy())


def _read_csv(file: File) -> pd.DataFrame:
    # No other column is read: NAID's impact scores are computed from the citations.
    table = read_table(file, "abstract", one_of=("citations", "cites"))
    target = "citations" if "citations" in table.cells else "cites"
    table = table.without_gaps("abstract", target)
    abstracts = table.cells["abstract"].str.split().str.join(" ")
    return pd.DataFrame({"abstract": abstracts, "citations": table.counts(target)})
