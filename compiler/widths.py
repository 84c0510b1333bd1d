"""What `--activations` asks for, within the memory budgets, and which layers it gave 16 bits."""

import copy
import warnings
from collections.abc import Callable

import onnx_ir as ir

from capsc.compiler import flash
from capsc.compiler.codegen import finish
from capsc.compiler.settings import Settings
from capsc.ir.builder import qparams
from capsc.ir.data import Samples
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import tensors
from capsc.ir.ops import QConv, QCopy, WindowOp
from capsc.ir.plan import Layer, layers_of
from capsc.ir.quantization import QPARAMS_KEY, find_qparams, stored_ranges
from capsc.passes.quantize import widest
from capsc.passes.quantize.calibrate import ranged_names
from capsc.passes.quantize.nests import Nests, with_nests
from capsc.passes.quantize.precision import Precision
from capsc.passes.quantize.tuning import Choices
from capsc.passes.tune import Tuner
from capsc.passes.tune.layers import weighted_layers
from capsc.passes.tune.widening import widen

_NEST_DOMINANCE = 2
"""With so many elements in loop nests for each other MAC, those take a fifth of the time."""
_FEWEST_FOR_OFFSETS = 16
"""Fewer samples say too little about the end of a range that faces zero."""


def release_wide_qparams(model: ir.Model) -> None:
    """Forget a source's 16-bit parameters. The ranges that they cover are stored in the model."""
    for value in tensors(model.graph):
        if (params := find_qparams(value)) and params.bits > 8:
            del value.metadata_props[QPARAMS_KEY]


def first_precision(model: ir.Model, samples: Samples | None, settings: Settings) -> Precision:
    """What the settings ask for, before anything is measured."""
    if settings.activations == "8":
        return Precision()
    offsets = len(samples) >= _FEWEST_FOR_OFFSETS if samples else bool(stored_ranges(model))
    is_wide = settings.activations == "16" or (settings.ram is None and _is_mostly_nests(model))
    return Precision(widest(model).tensors if is_wide else frozenset(), offsets=offsets)


def _is_mostly_nests(model: ir.Model) -> bool:
    """Long routings magnify the noise of the few layers before them, where 16 bits cost little."""
    macs = sum(layer.weights * layer.places for layer in weighted_layers(model))
    return (
        with_nests(model.graph, set(ranged_names(model)), Nests.work) > _NEST_DOMINANCE * macs > 0
    )


def widen_within_budgets(tuner: Tuner, settings: Settings, say: Callable[[str], None]) -> None:
    """Give the tuner the precision that a poor model needs. A model that fitted still does."""
    if settings.activations == "8":
        return
    shortages: list[str] = []

    def fits(precision: Precision) -> bool:
        shortage = _shortage(tuner, precision, settings)
        shortages.extend([shortage] if shortage else [])
        return not shortage

    tuner.precision = widen(tuner, fits, say)
    if shortages and any(each.is_poor for each in tuner.closeness(tuner.quantize({}))):
        warnings.warn(
            f"More layers need 16 bits than the budget holds. They would take {shortages[0]}.",
            CapscWarning,
            stacklevel=1,
        )


def _shortage(tuner: Tuner, precision: Precision, settings: Settings) -> str | None:
    """What that precision takes beyond a budget, and beyond what the tuner's own does."""
    trial = copy.copy(tuner)
    trial.precision = precision
    if settings.ram is not None:
        needed = _least_ram(trial, settings)
        if needed > settings.ram and needed > _least_ram(tuner, settings):
            return f"--ram {needed}"
    if settings.flash is None or flash.fits(trial, settings) or not flash.fits(tuner, settings):
        return None
    return "a larger --flash"


def _least_ram(tuner: Tuner, settings: Settings) -> int:
    backend, integer = settings.backend, finish(tuner.quantize({}), {}, settings)
    backend.legalize(integer, 0)
    return backend.planner(integer).smallest().ram_bytes + backend.stack_bytes


def widened_layers(
    tuner: Tuner, choices: Choices, quantized: ir.Model
) -> dict[str, dict[str, int]]:
    """By name, the widths of the layers that are wider than `--activations 8` makes them."""
    layers = [each for each in layers_of(quantized.graph) if not isinstance(each.op, QCopy)]
    plain = {layer.name: _widths(layer) for layer in layers}
    if tuner.precision.tensors or tuner.precision.weights:
        narrow = tuner.quantize(choices, Precision(offsets=tuner.precision.offsets))
        plain |= {layer.name: _widths(layer) for layer in layers_of(narrow.graph)}
    return {
        layer.name: widths
        for layer in layers
        if (widths := _widths(layer)) != plain[layer.name]
        or (isinstance(layer.op, WindowOp) and widths["input_bits"] > 8)
    }


def _widths(layer: Layer) -> dict[str, int]:
    weights = {"weight_bits": layer.op.weight_bits} if isinstance(layer.op, QConv) else {}
    input_bits = max((qparams(x).bits for x in layer.inputs), default=8)
    return {"input_bits": input_bits, **weights, "output_bits": layer.op.bits}
