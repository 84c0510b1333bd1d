"""`--slide`: checking it against the model, reading data for it, and saying what it left."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import onnx_ir as ir

from capsc.frontends.data import Schema
from capsc.frontends.data.samples import StoredSamples
from capsc.ir.data import Samples
from capsc.ir.errors import CapscError, CapscWarning, UsageError
from capsc.ir.graph import Shape, name_of, shape_of
from capsc.ir.plan import Plan
from capsc.ir.sliding import Slide, WindowedSamples
from capsc.ir.state import port_inputs, states_of
from capsc.passes.slide.time_axis import TimeAxis, time_axes

Opener = Callable[[Mapping[str, Shape]], StoredSamples]
"""Opens the calibration data as samples of inputs with those shapes."""


@dataclass(frozen=True)
class Request:
    """The flags, before they are checked against a model."""

    frames: int
    axis: int | None


def take_flags(options: dict[str, Any]) -> Request | None:
    """Remove `slide` and `slide_axis` from the options, and check them."""
    frames, axis = options.pop("slide", None), options.pop("slide_axis", None)
    if frames is None:
        if axis is not None:
            raise UsageError("--slide-axis goes only with --slide.", "Add --slide N.")
        return None
    if isinstance(frames, bool) or not isinstance(frames, Integral) or int(frames) < 1:
        raise UsageError(f"--slide is {frames!r}.", "Give the new frames of a run, from 1 up.")
    if not isinstance(axis, Integral | None):
        raise UsageError(f"--slide-axis is {axis!r}.", "Give an axis of the input, from 0.")
    return Request(int(frames), None if axis is None else int(axis))


def resolve(
    model: ir.Model, request: Request, opener: Opener | None
) -> tuple[Slide, Samples | None, Schema | None]:
    """The slide, the calibration data as whole windows, and that data's schema."""
    axes = _candidates(model.graph, request)
    (source,) = model.graph.inputs
    name, shape = name_of(source), shape_of(source)
    slides = [Slide(name, shape, each.axis, each.frames, request.frames) for each in axes]
    samples: Samples | None = None
    schema = None
    if opener:
        try:
            samples = opened = opener({name: shape})
        except CapscError as error:
            recordings = _as_recordings(slides, opener, error)
            slides, opened = list(recordings), next(iter(recordings.values()))
            samples = WindowedSamples(opened, slides[0])
        schema = opened.schema
    if slides[0].frames >= slides[0].window:
        raise CapscError(
            f"--slide {request.frames} leaves no frame to keep: the window of the input '{name}' "
            f"{list(shape)} has {slides[0].window}, along axis {slides[0].axis}.",
            "Give a smaller number, or leave out --slide. If the input's length is free, "
            "give that of the whole window with --shape.",
        )
    if len(slides) > 1:
        warnings.warn(
            f"--slide takes axis {slides[0].axis} of the input '{name}' {list(shape)} for time, "
            f"but the layers move along axis {slides[1].axis} too. Say which with --slide-axis.",
            CapscWarning,
            stacklevel=1,
        )
    return slides[0], samples, schema


def _candidates(graph: ir.Graph, request: Request) -> list[TimeAxis]:
    if states_of(graph):
        raise CapscError(
            "--slide cannot be used on a model with state, which is fed in steps already.",
            "Leave out --slide. If each window should start afresh, add --stateless.",
        )
    if len(inputs := port_inputs(graph)) != 1:
        raise CapscError(
            f"--slide needs a model with one input, and this has {len(inputs)}.",
            "Join the signals as channels of one input, or fix the others with --constant.",
        )
    shape, found = shape_of(inputs[0]), time_axes(graph)
    if request.axis is not None:
        if not -len(shape) <= request.axis < len(shape):
            raise CapscError(
                f"The input '{inputs[0].name}' {list(shape)} has no axis {request.axis}.",
                "Axes are counted from 0, with the batch.",
            )
        axis = request.axis % len(shape)
        return [each for each in found if each.axis == axis] or [TimeAxis(axis, shape[axis])]
    if not found:
        raise CapscError(
            f"--slide finds no time axis in the input '{inputs[0].name}' {list(shape)}: "
            "no convolution or pool moves along it.",
            "Leave out --slide. To have the C keep the window all the same, add --slide-axis.",
        )
    return found


def _as_recordings(
    slides: list[Slide], opener: Opener, as_windows: CapscError
) -> dict[Slide, StoredSamples]:
    """The slides whose steps the data fits. There is at least one."""
    found = {}
    for slide in slides:
        with suppress(CapscError):
            found[slide] = opener({slide.input: slide.step_shape})
    if not found:
        steps = f"With --slide, a recording of steps of {list(slides[0].step_shape)} serves too."
        raise CapscError(as_windows.cause, f"{as_windows.next_step} {steps}".strip()) from None
    return found


def in_steps(schema: Schema, given_hop: int | None, slide: Slide) -> Schema:
    """For a sliding build's data. A hop that cut calibration windows must not skip its steps."""
    if given_hop not in (None, slide.frames):
        raise UsageError(
            f"This build takes every frame, {slide.frames} in each run, so --hop cannot be "
            f"{given_hop}.",
            "Leave out --hop.",
        )
    rows = slide.step_shape[slide.axis]
    return replace(schema, hop=rows) if schema.hop else schema


def warn_if_little_saved(slide: Mapping[str, Any] | None, plan: Plan) -> None:
    """`slide` is that of model.json."""
    macs = sum(layer.op.macs(*layer.input_shapes) for layer in plan.layers)
    if slide and slide["left"] and 2 * macs > slide["window_macs"]:
        first = slide["left"][0]
        warnings.warn(
            f"--slide saves little: a run takes {macs:,} MACs, and the whole window "
            f"{slide['window_macs']:,}. Streaming ends at '{first['layer']}': {first['reason']}. "
            "Layers stream if they have no padding along time, and --slide is a multiple of "
            "their total stride.",
            CapscWarning,
            stacklevel=1,
        )
