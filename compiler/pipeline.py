"""The compiler: every pass, in order."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import onnx_ir as ir

from capsc.compiler import accuracy, flash, prediction, report, routing_cost, sliding, widths
from capsc.compiler.codegen import emit, finish
from capsc.compiler.folder import choices_file, manifest
from capsc.compiler.preprocessing import InputExpression
from capsc.compiler.ranges import store_calibrated
from capsc.compiler.settings import Settings
from capsc.compiler.tuning import tuned
from capsc.frontends.capsules import unfused_routings
from capsc.ir.data import InMemory, Samples
from capsc.ir.ops import to_proto
from capsc.ir.outputs import store_kinds
from capsc.ir.ports import PREPROCESS_KEY
from capsc.passes.naming import name_layers
from capsc.passes.ports import simplify_with_ports
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.simplify import simplify
from capsc.passes.slide.rewrite import description_of
from capsc.passes.tune import Tuner, fidelity
from capsc.passes.tune.closeness import Closeness


def prepare(model: ir.Model, samples: Samples | None) -> None:
    """Simplify a float model in place. With samples, calibrate it, and keep the ranges in it."""
    simplify(model)
    if samples is not None:
        store_calibrated(model, samples)


def compile_model(
    model: ir.Model,
    samples: Samples | None,
    settings: Settings,
    say: Callable[[str], None] = lambda step: None,
) -> dict[str, bytes]:
    """The files of a build folder, by their paths in it. `say` hears each step of a search.

    With an input type, `samples` are as they are stored. Otherwise they are preprocessed.
    """
    unfused = unfused_routings(model.graph)
    retry = partial(_trial, model.clone(), samples)
    tuner, choices, fit, fitted = _choose(model, samples, settings, say)
    model, quantized = tuner.model, tuner.quantize(choices)
    closeness = accuracy.warn_if_poor(tuner, quantized, bool(choices), settings, retry)
    settings = fitted
    ratios = fidelity.signal_to_noise(model, quantized, InMemory(tuner.held)) if tuner.held else {}
    layer_ratios = fidelity.by_layer(quantized, ratios)
    integer = finish(quantized, choices, settings)
    store_kinds(integer, tuner.meanings)
    if settings.input_type and settings.preprocess:
        integer.metadata_props[PREPROCESS_KEY] = settings.preprocess
    choices_file.warn_if_idle(tuner.layers, choices, integer)
    program, plan = emit(integer, settings)
    settings.backend.check(program, plan)
    slide = description_of(integer)
    sliding.warn_if_little_saved(slide, plan)
    routing_cost.warn_if_costly(unfused, model.graph, plan)
    described = manifest.describe(program, plan, settings, layer_ratios, closeness) | {
        "calibration_samples": len(samples) if samples else 0,
        "activations": settings.activations,
        "widened": widths.widened_layers(tuner, choices, quantized),
        "slide": slide,
        "flash": fit,
        "choices": {name: asdict(choice) for name, choice in choices.items()},
        "choices_cost": flash.cost(tuner, quantized) if choices else None,
    }
    files = {path: text.encode() for path, text in program.files.items()}
    described = prediction.predicted(described, files, settings) | settings.provenance.to_manifest()
    return files | {
        "model.json": manifest.encode(described),
        choices_file.FILE: choices_file.encode(tuner.layers, choices),
        "report.html": report.render(described, plan).encode(),
        "onnx/float.onnx": to_proto(model).SerializeToString(),
        "onnx/quantized.onnx": to_proto(quantized).SerializeToString(),
        "onnx/integer.onnx": to_proto(integer).SerializeToString(),
    }


def _choose(
    model: ir.Model, samples: Samples | None, settings: Settings, say: Callable[[str], None]
) -> tuple[Tuner, Choices, dict[str, Any] | None, Settings]:
    """Settle every range, width and pruning. This changes `model`.

    Also gives the `flash` of model.json, and the settings as the flash budget leaves them.
    """
    if settings.activations == "8":
        widths.release_wide_qparams(model)
    in_c = settings.preprocess if settings.input_type else None
    expression = InputExpression(in_c, model, samples) if in_c else None
    simplify_with_ports(model, samples, settings.input_type, settings.output_type, expression)
    name_layers(model)
    choices = settings.choices(model) if settings.choices else {}
    tuner, fit = tuned(model, samples, settings, choices, say), None
    settings = flash.split_region(tuner, choices, settings)
    if settings.flash is not None:
        choices, fit, settings = flash.fit_flash(tuner, choices, settings, say)
    choices = {name: choice for name, choice in choices.items() if choice != Choice()}
    return tuner, choices, fit, settings


def _trial(source: ir.Model, samples: Samples | None, settings: Settings) -> list[Closeness]:
    """How a build with those settings would follow float. Raises if it would miss a budget."""
    tuner, choices, _, settings = _choose(source.clone(), samples, settings, lambda step: None)
    quantized = tuner.quantize(choices)
    if settings.ram is not None:
        emit(finish(quantized, choices, settings), settings)
    return tuner.verdict(quantized)
