import gzip

import numpy as np
import pytest
from rdkit import Chem
from readers.arxiv import read_papers
from readers.brain_mri import read_scans
from readers.cora import read_cora
from readers.crime import read_communities
from readers.messages import DataError
from readers.molecules import read_molecules

from tests.examples import made_data

QM9 = "mol_id,smiles,gap\ngdb_1,C,0.5048\ngdb_2,N,0.3399\ngdb_3,O,0.3615\n"
SAME = {
    "plain": QM9.encode(),
    "gzip": gzip.compress(QM9.encode()),
    "byte-order mark": QM9.encode("utf-8-sig"),
    "utf-16 with tabs": QM9.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons and decimal commas": QM9.replace(",", ";").replace(".", ",").encode(),
    "a code page, in an unused column": QM9.replace("gdb_1", "méthané").replace("mol_id", "numéro").encode("cp1252"),
    "a double-byte code page": QM9.replace("gdb_1", "メタン").encode("shift_jis"),
    "capitals": QM9.upper().encode(),
    "empty rows": QM9.replace("\n", "\n\n,,\n").encode(),
    "a title": f"My molecules\n{QM9}".encode(),
    "spaces": QM9.replace(",", " , ").encode(),
    "a repeated molecule": f"{QM9}gdb_4,[OH2],0.1\n".encode(),
}
REFUSED = {
    "is empty": b"",
    "no header with 'smiles'": QM9.replace("smiles", "name").encode(),
    "line 3: 2 fields": QM9.replace("N,", "").encode(),
    "line 2, column 'gap': 'high'": QM9.replace("0.5048", "high").encode(),
    "too large for a gap in Hartree": QM9.replace("0.5048", "13.7").encode(),
    "line 2, column 'gap'.*Save it as UTF-8": QM9.replace("0.5048", "±0.5048").encode("cp1252"),
    "line 3, column 'smiles'.*Save it as UTF-8": QM9.replace("N,", "Ñ,").encode("cp1252"),
    "workbook": b"PK\x03\x04",
    "damaged or incomplete": gzip.compress(QM9.encode())[:-9],
}


@pytest.mark.parametrize("form", SAME)
def test_a_csv_reads_the_same_however_it_was_saved(form, tmp_path):
    (tmp_path / "qm9.csv").write_bytes(SAME[form])
    molecules = read_molecules(tmp_path / "qm9.csv")
    assert molecules.smiles == ["C", "N", "O"]
    assert molecules.targets == pytest.approx([13.736, 9.249, 9.837], abs=1e-3)


@pytest.mark.parametrize("cause", REFUSED)
def test_an_unusable_csv_gets_its_cause(cause, tmp_path):
    (tmp_path / "qm9.csv").write_bytes(REFUSED[cause])
    with pytest.raises(DataError, match=cause):
        read_molecules(tmp_path / "qm9.csv")


def test_esol_gives_the_measured_value_and_not_the_predicted(tmp_path):
    molecules = read_molecules(made_data.esol(tmp_path))
    assert (molecules.name, len(molecules.smiles)) == ("esol", len(made_data.CHAINS))
    assert molecules.targets.mean() < -1


def test_qm7b_gives_the_graphs_of_its_coulomb_matrices(tmp_path):
    molecules = read_molecules(made_data.qm7b(tmp_path))
    assert molecules.smiles == [Chem.CanonSmiles(each) for each in ("O", "[CH][N]")]
    assert molecules.targets.tolist() == [12, 26]


def test_crime_drops_identifiers_and_incomplete_predictors(tmp_path):
    communities = read_communities(made_data.crime(tmp_path))
    written = np.random.default_rng(0).random((480, 123)).round(2)
    np.testing.assert_allclose(communities.predictors, np.delete(written, [30, 122], 1))
    np.testing.assert_allclose(communities.crime_rates, written[:, 122])


def test_cora_links_papers_by_their_ids(tmp_path):
    graph = read_cora(made_data.cora(tmp_path))
    assert graph.words.shape == (400, 12)
    assert [graph.classes[label] for label in graph.labels[:3]] == ["theory", "case_based", "rules"]
    assert graph.links.tolist() == [list(range(397)), list(range(3, 400))]


def test_arxiv_keeps_each_abstract_once(tmp_path):
    papers = read_papers(made_data.arxiv(tmp_path))
    assert len(papers.abstracts) == len(papers.citations) == 520
    assert papers.abstracts[0].endswith(", and more")


def test_brain_mri_keeps_one_image_of_near_duplicates(tmp_path):
    scans = read_scans(made_data.brain_mri(tmp_path))
    assert scans.images.shape == (299, 64, 64)
    assert np.bincount(scans.labels).tolist() == [150, 149]
