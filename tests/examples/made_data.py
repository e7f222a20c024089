"""Small made-up data sets, in the forms in which the public ones are distributed."""

import io
import tarfile
import zipfile

import numpy as np
from PIL import Image
from scipy.io import savemat

ESOL_HEADER = (
    "Compound ID,ESOL predicted log solubility in mols per litre,measured log solubility in mols per litre,smiles"
)
CHAINS = [f"{'C' * a}{middle}{'C' * b}F" for a in range(1, 11) for middle in "ONS" for b in range(1, 9)]


def esol(folder):
    path, rng = folder / "delaney-processed.csv", np.random.default_rng(0)
    rows = [f'"chain, {n}",0.0,{-0.2 * len(each) + rng.normal():.4f},{each} ' for n, each in enumerate(CHAINS)]
    path.write_text("\n".join([ESOL_HEADER, *rows]) + "\n")
    return path


def qm7b(folder):
    """Water and hydrogen cyanide, from their geometry in Bohr, padded with zeros."""
    molecules = [([8, 1, 1], [[0, 0], [1.43, 1.11], [-1.43, 1.11]]), ([1, 6, 7], [[-2.01, 0], [0, 0], [2.18, 0]])]
    matrices = np.zeros((2, 23, 23))
    for matrix, (charges, places) in zip(matrices, molecules, strict=True):
        distances = np.linalg.norm(np.array(places)[:, None] - places, axis=2) + np.eye(3)
        matrix[:3, :3] = np.outer(charges, charges) / distances
        matrix[range(3), range(3)] = np.power(charges, 2.4) / 2
    savemat(folder / "qm7b.mat", {"X": matrices, "T": np.arange(28.0).reshape(2, 14)})
    return folder / "qm7b.mat"


def crime(folder):
    rng, rows = np.random.default_rng(0), []
    for number, values in enumerate(rng.random((480, 123)).round(2).astype(str)):
        values[30] = "?" if number == 7 else values[30]
        rows.append(",".join(["8", "?", "?", f"Town{number}", "1", *values]))
    with zipfile.ZipFile(folder / "communities+and+crime.zip", "w") as archive:
        archive.writestr("communities.data", "\r\n".join(rows))
        archive.writestr("communities.names", "The attributes")
    return folder / "communities+and+crime.zip"


def cora(folder):
    rng = np.random.default_rng(0)
    words = rng.integers(2, size=(400, 12)).astype(str)
    content = ["\t".join([str(900 - n), *row, ["Theory", "Case_Based", "Rules"][n % 3]]) for n, row in enumerate(words)]
    cites = [f"{900 - n}\t{897 - n}" for n in range(397)]
    with tarfile.open(folder / "cora.tgz", "w:gz") as archive:
        for name, lines in (("cora/cora.content", content), ("cora/cora.cites", cites)):
            member, text = tarfile.TarInfo(name), "\n".join(lines).encode()
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text))
    return folder / "cora.tgz"


def arxiv(folder):
    """Two files that share 40 of their 520 papers."""
    rng = np.random.default_rng(0)
    words, topics = [f"{a}{b}x" for a in "qwz" for b in "abcdefghijklmnopqrst"], rng.dirichlet([0.2] * 60, 5)
    abstracts = [" ".join(rng.choice(words, 60, p=mixture @ topics)) for mixture in rng.dirichlet([0.3] * 5, 520)]
    rows = [f'Title,{rng.poisson(9)},0.5,"{abstract},\nand more"' for abstract in abstracts]
    for name, part in (("NAID_2021.csv", rows[:300]), ("NAID_test.csv", rows[260:])):
        (folder / name).write_text("\n".join(["title,cites,TNCSI,abstract", *part]))
    return folder


def brain_mri(folder):
    """300 images, of which the last repeats the first."""
    images = np.random.default_rng(0).integers(256, size=(300, 16, 16), dtype=np.uint8)
    images[-1] = images[0]
    for number, pixels in enumerate(images):
        kind = "notumor" if number % 2 == 0 or number == 299 else "glioma"
        path = folder / ("Training" if number < 200 else "Testing") / kind / f"{number}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).resize((90, 70)).save(path)
    return folder
