"""One image, a folder of images, or a folder with a subfolder for each class."""

import itertools
import math
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from capsc.frontends.data.layout import match
from capsc.frontends.data.named import class_numbers, only_input
from capsc.frontends.data.stored import Dataset, Stored, in_memory, reading, rejoined
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.graph import Array, Shape

IMAGE_SUFFIXES = {
    ".bmp",
    ".gif",
    ".jpeg",
    ".jpg",
    ".pbm",
    ".pgm",
    ".png",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
}

_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation"}


def read_images(path: Path, inputs: Mapping[str, Shape]) -> Dataset:
    name, shape = only_input(path, inputs)
    files, labels = _listing(path) if path.is_dir() else ([path], None)
    size = _sample_shape(files[0], name, shape)
    warned = False

    def pictures() -> Iterator[Array]:
        nonlocal warned
        for file in files:
            pixels, see_through = _pixels(file, size)
            if see_through and not warned:
                message = f"{file} has transparent pixels. They are read as if they were opaque."
                warnings.warn(message, CapscWarning, stacklevel=2)
                warned = True
            yield pixels

    stored = Stored(str(path), (len(files), *size), rejoined(pictures))
    return Dataset({name: stored}, None if labels is None else in_memory(str(path), labels))


def picture_size(path: Path) -> tuple[int, int]:
    """The height and width of an image, or of the first in a folder."""
    with _opened(_listing(path)[0][0] if path.is_dir() else path) as image:
        turned = image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        return image.size if turned else image.size[::-1]


def _listing(folder: Path) -> tuple[list[Path], Array | None]:
    """The classes take turns, so that the first N images are a fair sample."""
    entries = _visible(folder)
    loose = [entry for entry in entries if _is_image(entry)]
    subfolders = {entry.name: _images_under(entry) for entry in entries if entry.is_dir()}
    classes = {name: files for name, files in subfolders.items() if files}
    if not classes and not loose:
        raise CapscError(
            f"The folder {folder} holds no images and no ONNX test sets.",
            "Give a folder of images, or the data file itself.",
        )
    if len(classes) > 1 and not _SPLITS.isdisjoint(map(str.lower, classes)):
        raise CapscError(
            f"The folders in {folder} look like splits, not classes: {', '.join(classes)}.",
            "Give the folder of one split.",
        )
    if not classes or (len(classes) == 1 and not min(classes).isdecimal()):
        return loose + [file for files in classes.values() for file in files], None
    if strays := [file.name for file in loose] + sorted(subfolders.keys() - classes.keys()):
        message = f"Left out of {folder}, as no class with images: {', '.join(strays[:5])}."
        warnings.warn(message, CapscWarning, stacklevel=2)
    members = [[(file, name) for file in files] for name, files in classes.items()]
    pairs = [pair for turn in itertools.zip_longest(*members) for pair in turn if pair]
    return [file for file, _ in pairs], class_numbers([name for _, name in pairs])


def _visible(folder: Path) -> list[Path]:
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith((".", "__")))
    return sorted(entries, key=lambda entry: entry.name)


def _images_under(folder: Path) -> list[Path]:
    entries = _visible(folder)
    deeper = [entry for entry in entries if entry.is_dir() and not entry.is_symlink()]
    return [*filter(_is_image, entries), *(file for it in deeper for file in _images_under(it))]


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES and path.is_file()


def _sample_shape(file: Path, name: str, shape: Shape) -> Shape:
    """Height, width and channels: the first image's size, in the colours that the model takes."""
    height, width = picture_size(file)
    size = (height, width, math.prod(shape) // (height * width))
    layout = match(size, shape) if size[2] in _MODES else None
    if layout is None or layout.count != 1 or (size[2] == 1 and layout.move):
        raise CapscError(
            f"{file} is {width} wide and {height} high, "
            f"which does not fit the input {name!r} {list(shape)}.",
            "Resize the images in the way that the training data was resized.",
        )
    return size


def _pixels(file: Path, size: Shape) -> tuple[Array, bool]:
    """Values from 0 to 255, and whether transparency had to be dropped."""
    height, width, channels = size
    with _opened(file) as stored:
        plausible = sorted(stored.size) == sorted((height, width))  # known before decoding
        image = ImageOps.exif_transpose(stored) if plausible else stored
        if image.size != (width, height):
            raise CapscError(
                f"{file} is {image.width} wide and {image.height} high, not {width} and {height}.",
                "Give every image the size of the model's input.",
            )
        if image.mode in ("I", "F") or image.mode.startswith("I;16"):
            grey = np.asarray(image) / (1 if image.mode == "F" else 257)
            colours, alpha = [grey] * (1 if channels < 3 else 3), [np.full_like(grey, 255)]
            return np.stack((colours + alpha)[:channels], axis=-1), False
        if not image.has_transparency_data:
            return np.asarray(image.convert(_MODES[channels])), False
        image = image.convert("RGBA")
        dropped = channels in (1, 3) and np.asarray(image)[..., 3].min() < 255
        return np.asarray(image.convert(_MODES[channels])), bool(dropped)


@contextmanager
def _opened(file: Path) -> Iterator[Image.Image]:
    faults = (ValueError, TypeError, SyntaxError, struct.error, Image.DecompressionBombError)
    with (
        reading(f"The image {file}", *faults),
        warnings.catch_warnings(action="ignore"),
        Image.open(file, formats=_FORMATS) as image,
    ):
        yield image
