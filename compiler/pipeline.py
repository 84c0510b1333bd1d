"""The compiler: every pass, in order."""

import os
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
import onnx_ir as ir

from capsc import backends
from capsc.backends.arm.cmsis_nn import passes as cmsis_nn
from capsc.compiler import flash, report
from capsc.compiler.folder import choices_file, manifest
from capsc.frontends.data import open_samples
from capsc.ir.data import InMemory, Samples
from capsc.ir.errors import BudgetError, CapscWarning
from capsc.ir.graph import name_of, shape_of
from capsc.ir.ops import to_proto
from capsc.ir.plan import Layer, Plan, layers_of
from capsc.ir.quantization import Ranges, Scheme, store_ranges, stored_ranges
from capsc.ir.targets import Kernels, Target
from capsc.passes.fuse.running_pools import run_pools_by_rows
from capsc.passes.layout import lay_out
from capsc.passes.memory import Planner
from capsc.passes.prune.channels import remove_needless_channels
from capsc.passes.prune.crop import crop
from capsc.passes.prune.zero_inputs import remove_zero_inputs
from capsc.passes.quantize import check_support
from capsc.passes.quantize.calibrate import calibrate, ranged_names
from capsc.passes.quantize.calibrate.levels import suit_levels
from capsc.passes.quantize.calibrate.synthetic import guess_ranges, synthetic_pictures
from capsc.passes.quantize.prequantized import implied_ranges, is_enough, release_qparams
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.simplify import simplify
from capsc.passes.tune import Tuner, fidelity
from capsc.passes.tune.equalize import equalize
from capsc.passes.tune.layers import weighted_layers

STACK_BYTES, CMSIS_NN_STACK_BYTES = 512, 1024
"""What a RAM budget keeps back for the stack."""


@dataclass(frozen=True)
class Settings:
    target: Target
    name: str = "model"
    quant: Scheme = "affine"
    kernels: Kernels = "native"
    library: str | os.PathLike[str] | None = None
    cores: int | None = None
    optimize: Literal["speed", "ram"] = "speed"
    preprocess: str | None = None
    ram: int | None = None
    flash: int | None = None
    choices: choices_file.ChoicesFile | None = None
    arena_section: str | None = None
    weights_section: str | None = None


def prepare(model: ir.Model, samples: Samples | None) -> None:
    """Simplify a float model in place. With samples, calibrate it, and keep the ranges in it."""
    simplify(model)
    if samples is not None:
        store_ranges(model, suit_levels(model, samples, calibrate(model, samples)))


def compile_model(
    model: ir.Model,
    samples: Samples | None,
    settings: Settings,
    say: Callable[[str], None] = lambda step: None,
) -> dict[str, bytes]:
    """The files of a build folder, by their paths in it. `say` hears each step of a search."""
    simplify(model)
    check_support(model)
    choices = settings.choices.choices(weighted_layers(model)) if settings.choices else {}
    tuner = _equalized(model, samples, settings, choices) or _tuner(model, samples, settings)
    model, fit = tuner.model, None
    if settings.flash is not None:
        choices, fit = flash.fit_flash(tuner, choices, settings, (finish, emit), say)
    choices = {name: choice for name, choice in choices.items() if choice != Choice()}
    quantized = tuner.quantize(choices)
    ratios = fidelity.signal_to_noise(model, quantized, InMemory(tuner.held)) if tuner.held else {}
    fidelity.warn_if_useless(model, ratios)
    layer_ratios = fidelity.by_layer(quantized, ratios)
    integer = finish(quantized, choices, settings)
    choices_file.warn_if_idle(tuner.layers, choices, integer)
    program, plan = emit(integer, settings)
    if settings.target.cluster:
        backends.check_l2(settings.target, program, plan)
    described = manifest.describe(program, plan, settings, layer_ratios | ratios) | {
        "calibration_samples": len(samples) if samples else 0,
        "flash": fit,
        "choices": {name: asdict(choice) for name, choice in choices.items()},
        "choices_cost": flash.cost(tuner, quantized) if choices else None,
    }
    files = {path: text.encode() for path, text in program.files.items()}
    return files | {
        "model.json": manifest.encode(described),
        choices_file.FILE: choices_file.encode(tuner.layers, choices),
        "report.html": report.render(described, plan).encode(),
        "onnx/float.onnx": to_proto(model).SerializeToString(),
        "onnx/quantized.onnx": to_proto(quantized).SerializeToString(),
        "onnx/integer.onnx": to_proto(integer).SerializeToString(),
    }


def _tuner(model: ir.Model, samples: Samples | None, settings: Settings) -> Tuner:
    ranges = release_qparams(model, _ranges(model, samples, settings.preprocess), settings.quant)
    if settings.kernels == "cmsis-nn":
        cmsis_nn.narrow(model, ranges, settings.quant)
    return Tuner(model, ranges, settings.quant, samples)


def _equalized(
    model: ir.Model, samples: Samples | None, settings: Settings, pinned: Choices
) -> Tuner | None:
    """Equalising trades the precision of weights for that of tensors, so it needs 8-bit weights."""
    if samples is None or any(choice != Choice() for choice in pinned.values()):
        return None
    if not equalize(copy := model.clone(), samples):
        return None
    tuner = _tuner(copy, samples, settings)
    return tuner if settings.flash is None or flash.fits(tuner, settings, (finish, emit)) else None


def finish(quantized: ir.Model, choices: Choices, settings: Settings) -> ir.Model:
    """A new graph with the same outputs, laid out and with no dead work."""
    integer = lay_out(quantized)
    remove_needless_channels(integer)
    remove_zero_inputs(integer, [name for name, choice in choices.items() if choice.pruned])
    crop(integer)
    if settings.kernels == "native" and not settings.target.cluster:
        run_pools_by_rows(integer)
    return integer


def emit(integer: ir.Model, settings: Settings) -> tuple[backends.Program, Plan]:
    """Choose kernels for a finished integer graph, plan its memory, and write its C."""
    if settings.kernels == "cmsis-nn":
        _fit_to_cmsis_nn(integer, settings)
    kernels, planner = _choices(integer, settings)
    plan, target = _plan(planner, settings), settings.target.using(settings.cores)
    naming = backends.Naming(settings.name, settings.arena_section, settings.weights_section)
    return backends.generate(integer, plan, kernels, target, naming), plan


def _choices(
    integer: ir.Model, settings: Settings
) -> tuple[dict[Layer, backends.Variants], Planner]:
    target = settings.target.using(settings.cores)
    layers = layers_of(integer.graph, at_once=target.cluster is not None)
    kernels = backends.select_kernels(layers, target, settings.kernels)
    return kernels, Planner(integer.graph, kernels)


def _fit_to_cmsis_nn(integer: ir.Model, settings: Settings) -> None:
    """The library makes whole layers, unless RAM is to be saved and rows would save it."""
    cmsis_nn.round_as_library(integer)
    cmsis_nn.call_at_once(integer, True)
    if settings.optimize == "speed" and settings.ram is None:
        return
    whole = _choices(integer, settings)[1].smallest().arena_bytes
    if settings.optimize == "ram" or whole + _stack(settings) > (settings.ram or 0):
        cmsis_nn.call_at_once(integer, False)
        by_rows = _choices(integer, settings)[1].smallest().arena_bytes
        cmsis_nn.call_at_once(integer, whole <= by_rows)


def _ranges(model: ir.Model, samples: Samples | None, preprocess: str | None) -> Ranges:
    if samples is not None:
        store_ranges(model, suit_levels(model, samples, calibrate(model, samples)))
    ranges = stored_ranges(model)
    if all(name in ranges for name in ranged_names(model)):
        if samples is None:
            message = "No calibration data: using the ranges that are stored in the model."
            warnings.warn(message, CapscWarning, stacklevel=1)
        return ranges
    known = implied_ranges(model, ranges)
    if is_enough(model, known):
        return known
    pictures = synthetic_pictures(model)
    spanned = known.keys() >= pictures.keys()
    for name, each in pictures.items():
        if spanned:
            each[...] = np.interp(each, (0, 1), known[name])
        elif preprocess:
            each *= 255
        else:
            each[1::3] = 2 * each[1::3] - 1
    shapes = {name_of(value): shape_of(value) for value in model.graph.inputs}
    assumed = "0 to 255 before --preprocess" if preprocess else "-1 to 1"
    if spanned:
        preprocess, assumed = None, "as wide as the model's own input range"
    warnings.warn(
        f"No calibration data: ranges are guessed from synthetic inputs, taken to be {assumed}. "
        "Accuracy may suffer, and other inputs will be clipped. "
        "Pass --calib with a few hundred real inputs.",
        CapscWarning,
        stacklevel=1,
    )
    return guess_ranges(model, open_samples(pictures, shapes, preprocess)) | ranges


def _stack(settings: Settings) -> int:
    return CMSIS_NN_STACK_BYTES if settings.kernels == "cmsis-nn" else STACK_BYTES


def _plan(planner: Planner, settings: Settings) -> Plan:
    budget, stack = settings.ram, _stack(settings)
    if settings.optimize == "ram":
        plan = planner.smallest()
    else:
        plan = planner.balanced() if budget is None else planner.fastest()
    if budget is None or plan.arena_bytes + stack <= budget:
        return plan
    if fitting := planner.within(budget - stack):
        return fitting
    plan = planner.smallest()
    if plan.arena_bytes > budget:
        raise BudgetError(
            "RAM",
            plan.arena_bytes,
            f"The model does not fit {budget} bytes of RAM. The smallest possible arena is "
            f"{plan.arena_bytes} bytes, set by layer '{plan.fullest}'.",
            f"Allow that and up to {stack} bytes of stack, or make that layer smaller.",
        )
    warnings.warn(
        f"The arena takes {plan.arena_bytes} of the {budget} bytes of RAM. "
        f"The stack needs up to {stack} more.",
        CapscWarning,
        stacklevel=1,
    )
    return plan
