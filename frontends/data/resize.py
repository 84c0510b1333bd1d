"""`--resize`: fitting an image to a model's input."""

from collections.abc import Callable

from PIL import Image, ImageOps

from capsc.frontends.data.layout import without_batch
from capsc.ir.errors import UsageError
from capsc.ir.graph import Shape

Fit = Callable[[Image.Image, tuple[int, int], Image.Resampling], Image.Image]

_FITS: dict[str, Fit] = {"stretch": Image.Image.resize, "crop": ImageOps.fit, "pad": ImageOps.pad}
_FILTERS = {
    "bilinear": Image.Resampling.BILINEAR,
    "nearest": Image.Resampling.NEAREST,
    "bicubic": Image.Resampling.BICUBIC,
    "area": Image.Resampling.BOX,
    "lanczos": Image.Resampling.LANCZOS,
}
_MOST_CHANNELS = 4


def resizer(method: str) -> Callable[[Image.Image, tuple[int, int]], Image.Image]:
    """`method` is a fit, a filter, or both, as in "crop,bicubic". The size is (width, height)."""
    words = [word.strip() for word in str(method).lower().split(",")]
    fits = [_FITS[word] for word in words if word in _FITS]
    filters = [_FILTERS[word] for word in words if word in _FILTERS]
    if len(fits) > 1 or len(filters) > 1 or len(fits) + len(filters) < len(words):
        raise UsageError(
            f"There is no way to resize called {method!r}.",
            f"Give one of {', '.join(_FITS)}; one of {', '.join(_FILTERS)}; or both, as in "
            "crop,bicubic.",
        )
    fit, resampling = [*fits, _FITS["stretch"]][0], [*filters, _FILTERS["bilinear"]][0]
    return lambda image, size: fit(image, size, resampling)


def image_size(shape: Shape) -> tuple[int, int] | None:
    """The height and width of an input, if its shape tells them."""
    match without_batch(shape):
        case (height, width):
            return height, width
        case (height, width, channels) if channels <= min(height, _MOST_CHANNELS):
            return height, width
        case (channels, height, width) if channels <= _MOST_CHANNELS:
            return height, width
    return None
