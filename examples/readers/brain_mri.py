"""Brain MRI images, with one image kept from each group of near duplicates."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from sklearn.cluster import DBSCAN
from sklearn.preprocessing import normalize

from .files import File, is_collection, read_file, read_files, read_npz
from .messages import DataError, report_left_out

SIDE = 64
DUPLICATE_CORRELATION = 0.99
LABEL_OF_FOLDER = {"notumor": 0, "glioma": 1, "meningioma": 1, "pituitary": 1}


class Scans(NamedTuple):
    images: np.ndarray  # (n, 64, 64), uint8
    labels: np.ndarray  # 0 healthy, 1 tumour


def read_scans(path: Path) -> Scans:
    """Read a folder or archive of <class>/*.jpg at any depth, or an npz of `images` and `labels`."""
    images, labels = _read_image_tree(path) if is_collection(path) else _read_arrays(read_file(path))
    keep = np.sort(np.unique(near_duplicate_groups(images), return_index=True)[1])
    report_left_out(len(images) - len(keep), len(images), "images", "they are near duplicates of an earlier one")
    return Scans(images[keep], labels[keep].astype(np.int64))


def near_duplicate_groups(images: np.ndarray) -> np.ndarray:
    """Number the connected clusters of images whose pixels correlate above 0.99 at half the resolution."""
    pixels = images.reshape(-1, SIDE // 2, 2, SIDE // 2, 2).mean(axis=(2, 4)).reshape(len(images), -1)
    pixels = normalize(pixels - pixels.mean(axis=1, keepdims=True))
    # Centred unit vectors with correlation r lie sqrt(2 - 2r) apart.
    return DBSCAN(eps=np.sqrt(2 - 2 * DUPLICATE_CORRELATION), min_samples=1).fit_predict(pixels)


def _read_arrays(file: File) -> Scans:
    images, labels = read_npz(file, "images", "labels")
    if images.shape[1:] != (SIDE, SIDE) or images.dtype != np.uint8 or not len(images):
        found = f"{images.dtype} of shape {images.shape}"
        raise DataError(f"{file.path}: the images must be uint8 of shape (n, {SIDE}, {SIDE}), not {found}.")
    if labels.shape != (len(images),) or not np.isin(labels, (0, 1)).all():
        raise DataError(f"{file.path} needs one label an image: 0 for healthy or 1 for tumour.")
    return Scans(images, labels)


def _read_image_tree(path: Path) -> Scans:
    files = read_files(path, "*.jpg", "*.jpeg", "*.png")
    labels = np.array([_label(file) for file in files])
    return Scans(np.stack([_pixels(file) for file in files]), labels)


def _label(file: File) -> int:
    folder = file.path.parent.name.lower()
    if folder not in LABEL_OF_FOLDER:
        raise DataError(f"{file.path} is not in the folder of a class ({', '.join(LABEL_OF_FOLDER)}).")
    return LABEL_OF_FOLDER[folder]


def _pixels(file: File) -> np.ndarray:
    try:
        with Image.open(io.BytesIO(file.content)) as image:
            return np.asarray(image.convert("L").resize((SIDE, SIDE), Image.Resampling.LANCZOS))
    except OSError as error:
        raise DataError(f"{file.path} is damaged or is not an image.") from error
