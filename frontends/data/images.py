"""One image, a folder of images, or a folder with a subfolder for each class."""

import math
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from capsc.frontends.data.classes import number_classes
from capsc.frontends.data.folders import listing
from capsc.frontends.data.layout import match
from capsc.frontends.data.named import only_input
from capsc.frontends.data.resize import image_size, resizer
from capsc.frontends.data.schema import Schema
from capsc.frontends.data.stored import Dataset, Stored, reading, rejoined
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
_GIVE_RESIZE = "Give --resize with the way in which the training data was resized, such as crop."
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def read_images(path: Path, inputs: Mapping[str, Shape], schema: Schema) -> Dataset:
    name, shape = only_input(path, inputs)
    files, names = listing(path, IMAGE_SUFFIXES) if path.is_dir() else ([path], None)
    size = _sample_shape(files[0], name, shape, schema.resize)
    warned = False

    def pictures() -> Iterator[Array]:
        nonlocal warned
        for file in files:
            pixels, see_through = _pixels(file, size, schema.resize)
            if see_through and not warned:
                message = f"{file} has transparent pixels. They are read as if they were opaque."
                warnings.warn(message, CapscWarning, stacklevel=2)
                warned = True
            yield pixels

    stored = Stored(str(path), (len(files), *size), rejoined(pictures))
    labels = None
    if names:
        labels, schema = number_classes(str(path), names, schema, are_folders=True)
    return Dataset({name: stored}, labels, schema)


def picture_size(path: Path) -> tuple[int, int]:
    """The height and width of an image, or of the first in a folder."""
    with _opened(listing(path, IMAGE_SUFFIXES)[0][0] if path.is_dir() else path) as image:
        turned = image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        return image.size if turned else image.size[::-1]


def _sample_shape(file: Path, name: str, shape: Shape, resize: str | None) -> Shape:
    """Height, width and channels: the first image's size, in the colours that the model takes."""
    height, width = (image_size(shape) if resize else None) or picture_size(file)
    size = (height, width, math.prod(shape) // (height * width))
    layout = match(size, shape) if size[2] in _MODES else None
    if layout is None or layout.count != 1 or (size[2] == 1 and layout.move):
        raise CapscError(
            f"{file} is {width} wide and {height} high, "
            f"which does not fit the input {name!r} {list(shape)}.",
            _GIVE_RESIZE,
        )
    return size


def _pixels(file: Path, size: Shape, resize: str | None) -> tuple[Array, bool]:
    """Values from 0 to 255, and whether transparency had to be dropped."""
    height, width, channels = size
    with _opened(file) as stored:
        plausible = sorted(stored.size) == sorted((height, width))  # known before decoding
        image = ImageOps.exif_transpose(stored) if plausible or resize else stored
        if resize and image.size != (width, height):
            image = resizer(resize)(_interpolable(image), (width, height))
        if image.size != (width, height):
            raise CapscError(
                f"{file} is {image.width} wide and {image.height} high, not {width} and {height}.",
                _GIVE_RESIZE,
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


def _interpolable(image: Image.Image) -> Image.Image:
    """Pillow resizes palettes and single bits by the nearest pixel, whatever it is asked."""
    if image.mode in ("1", "P", "PA"):
        return image.convert("RGBA" if image.has_transparency_data else "RGB")
    return image.convert("I") if image.mode.startswith("I;16") else image


@contextmanager
def _opened(file: Path) -> Iterator[Image.Image]:
    faults = (ValueError, TypeError, SyntaxError, struct.error, Image.DecompressionBombError)
    with (
        reading(f"The image {file}", *faults),
        warnings.catch_warnings(action="ignore"),
        Image.open(file, formats=_FORMATS) as image,
    ):
        yield image
