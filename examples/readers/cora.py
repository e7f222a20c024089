"""The Cora citation graph."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .files import File, is_collection, matches, read_file
from .messages import DataError, report_left_out
from .tables import Table, read_table

NODE_FILES = ("cora.content", "cora_nodes.csv")
LINK_FILES = ("cora.cites", "cora_edges.csv")


class CitationGraph(NamedTuple):
    words: np.ndarray  # (n_papers, n_words), bool
    labels: np.ndarray  # positions in `classes`
    classes: list[str]
    links: np.ndarray  # (2, n_links): the rows of the cited and of the citing paper


def read_cora(path: Path) -> CitationGraph:
    """Read a folder or archive that holds the papers and their links, or either file with the other beside it."""
    node_file, link_file = _find_pair(path)
    nodes = read_table(node_file, "paper id", "label", default_header=_node_header).without_gaps("paper id", "label")
    ids = pd.Index(nodes.counts("paper id"))
    nodes.reject("paper id", pd.Series(ids.duplicated(), nodes.cells.index), "appears twice")
    labels, classes = pd.factorize(nodes.cells["label"].str.lower(), sort=True)

    citations = read_table(link_file, "cited", "citing", default_header=_link_header).without_gaps("cited", "citing")
    links = np.stack([ids.get_indexer(citations.counts(end)) for end in ("cited", "citing")])
    known = (links >= 0).all(axis=0)
    if not known.any():
        raise DataError(f"No link in {link_file.path} joins two papers of {node_file.path}.")
    report_left_out((~known).sum(), len(known), "links", f"they name a paper that {node_file.path.name} lacks")
    return CitationGraph(_words(nodes), labels, classes.tolist(), links[:, known])


def _find_pair(path: Path) -> tuple[File, File]:
    if is_collection(path) or not path.exists():
        return read_file(path, *NODE_FILES), read_file(path, *LINK_FILES)
    for node_name, link_name in zip(NODE_FILES, LINK_FILES, strict=True):
        if matches(path, node_name):
            return read_file(path), _read_beside(path, link_name)
        if matches(path, link_name):
            return _read_beside(path, node_name), read_file(path)
    raise DataError(f"{path} is not one of Cora's files ({', '.join(NODE_FILES + LINK_FILES)}).")


def _read_beside(path: Path, name: str) -> File:
    for sibling in sorted(path.parent.iterdir()):
        if matches(sibling, name):
            return read_file(sibling)
    raise DataError(f"{path} needs {name} beside it.")


def _node_header(fields: list[str]) -> list[str] | None:
    if len(fields) > 2 and fields[0].isdigit() and fields[1] in ("0", "1"):
        return ["paper id", *(f"w{word}" for word in range(len(fields) - 2)), "label"]
    return None


def _link_header(fields: list[str]) -> list[str] | None:
    return ["cited", "citing"] if len(fields) == 2 and all(map(str.isdigit, fields)) else None


def _words(nodes: Table) -> np.ndarray:
    cells = nodes.cells.drop(columns=["paper id", "label"])
    if cells.empty:
        raise DataError(f"{nodes.path} has no columns of words.")
    present = cells.isin(["1", "1.0", "1,0"])
    is_bad = ~(present | cells.isin(["0", "0.0", "0,0"]))
    column = is_bad.any().idxmax()
    nodes.reject(column, is_bad[column], "is neither 0 nor 1")
    return present.to_numpy()
