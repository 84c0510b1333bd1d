"""From a float model and the settings to the tuner that quantizes it."""

from collections.abc import Callable

import onnx_ir as ir

from capsc.compiler import flash, widths
from capsc.compiler.ranges import find_ranges
from capsc.compiler.settings import Settings
from capsc.ir.data import Samples
from capsc.ir.targets import LIBRARIES
from capsc.passes.quantize.prequantized import release_qparams
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.tune import Tuner
from capsc.passes.tune.closeness import Closeness
from capsc.passes.tune.equalize import equalize
from capsc.passes.tune.widening import improves


def tuned(
    model: ir.Model,
    samples: Samples | None,
    settings: Settings,
    pinned: Choices,
    say: Callable[[str], None] = lambda step: None,
) -> Tuner:
    """Calibrate a simplified model, which this may change, and settle its layers' widths.

    A library's kernels may want 8 bits where ours have 16. They get them, unless the user asks for
    16 bits or the model is poor for it.
    """

    def attempt(source: ir.Model, for_library: bool) -> Tuner:
        tuner = _equalized(source, samples, settings, pinned, for_library)
        tuner = tuner or _tuner(source, samples, settings, for_library)
        widths.widen_within_budgets(tuner, settings, say)
        return tuner

    if settings.kernels not in LIBRARIES or settings.activations != "auto" or samples is None:
        return attempt(model, settings.activations != "16")
    constrained = attempt(model.clone(), True)
    before = _closeness(constrained)
    if not any(each.is_poor for each in before):
        return constrained
    free = attempt(model, False)
    return free if improves(_closeness(free), before) else constrained


def _closeness(tuner: Tuner) -> list[Closeness]:
    is_widened = tuner.precision.tensors or tuner.precision.weights
    return tuner.closeness(tuner.quantize({})) if is_widened else tuner.baseline


def _tuner(
    model: ir.Model, samples: Samples | None, settings: Settings, for_library: bool
) -> Tuner:
    ranges = release_qparams(
        model, find_ranges(model, samples, settings.preprocess), settings.quant
    )
    if for_library:
        settings.backend.constrain(model, ranges, settings.quant)
    precision = widths.first_precision(model, samples, settings)
    return Tuner(model, ranges, settings.quant, samples, precision)


def _equalized(
    model: ir.Model, samples: Samples | None, settings: Settings, pinned: Choices, for_library: bool
) -> Tuner | None:
    """Equalization trades the weights' precision for the tensors', so it needs 8-bit weights.

    With 16-bit tensors throughout, it has nothing to gain.
    """
    if samples is None or any(choice != Choice() for choice in pinned.values()):
        return None
    if settings.activations == "16" or not equalize(copy := model.clone(), samples):
        return None
    tuner = _tuner(copy, samples, settings, for_library)
    return tuner if settings.flash is None or flash.fits(tuner, settings) else None
