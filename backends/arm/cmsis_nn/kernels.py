"""Calls to CMSIS-NN's s8 API. Requires a graph that `passes` has fitted to the library.

Scratch is the most that any version from 5.0 on asks for. The C checks it against the version that
is linked.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from capsc.backends.api import Kernel, Variant, Variants
from capsc.backends.arm.cmsis_nn.coverage import library_multipliers, takes
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.builder import qparams
from capsc.ir.graph import Array, Shape, shape_of
from capsc.ir.ops import CmsisAveragePool, CmsisSoftmax, QAdd, QConv, QMaxPool, WindowOp
from capsc.ir.plan import ALIGNMENT, Layer, VariantCost, row_bytes
from capsc.ir.targets import Family, Target

Fields = Mapping[str, Field]

_HELIUM_CHANNELS = 124
"""Its depthwise kernel for Helium packs four windows of this many channels."""
_CYCLES_PER_MAC: dict[Family, float] = {"dsp": 2.7, "helium": 0.5}
"""Rough means of its convolutions on the benchmark networks. Depthwise layers take double."""
_CYCLES_PER_SCALAR_MAC = 6
"""The same, on a core with no SIMD."""
_POOL_TAP_CYCLES, _ADD_VALUE_CYCLES, _SOFTMAX_VALUE_CYCLES = 8, 70, 500
"""Orders of magnitude. Each library call has one variant, so these steer no choice."""


def kernels(target: Target) -> list[Kernel]:
    return [
        Kernel("cmsis_nn.add", [QAdd], _add),
        Kernel("cmsis_nn.conv", [QConv], partial(_conv, target.family)),
        Kernel("cmsis_nn.pool", [CmsisAveragePool, QMaxPool], partial(_pool, target.family)),
        Kernel("cmsis_nn.softmax", [CmsisSoftmax], _softmax),
    ]


def _kernel(
    module: str, function: str, scratch: VariantCost, fields: Callable[[EmitContext], Fields]
) -> Variants:
    def emit(ctx: EmitContext) -> str:
        call = ctx.call(f"cmsis_{module}", fields(ctx), "row").removesuffix(";")
        return f"if ({call}) return -2;"

    return [
        Variant(
            scratch_bytes=scratch.scratch_bytes,
            cycles=scratch.cycles,
            emit=emit,
            library_call=function,
        )
    ]


def _rounded_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _dims(shape: Shape) -> Fields:
    return dict(zip("nhwc", shape, strict=True))


def _tile(pair: Shape) -> Fields:
    return {"h": pair[0], "w": pair[1]}


def _windowed(
    layer: Layer,
    op: WindowOp,
    names: tuple[str, str],
    scratch: VariantCost,
    fields: Callable[[EmitContext], Fields],
) -> Variants:
    """A kernel whose first field is a `capsc_cmsis_window`. `scratch` is the library's part."""
    image, (_, height, width, channels) = layer.input_shapes[0], shape_of(layer.output)
    spans = (op.rows_read(row, image) or [range(0)] for row in range(layer.steps))
    most = max(len(rows[0]) for rows in spans)
    can_wrap = layer.steps > 1 and 1 < most < image[1]
    gathered = most * row_bytes(layer.inputs[0]) if can_wrap else 0
    reserved = _rounded_up(scratch.scratch_bytes, ALIGNMENT)

    def all_fields(ctx: EmitContext) -> Fields:
        window: Fields = {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "image": _dims(image),
            "band": _dims((1, 1 if layer.by_rows else height, width, channels)),
            "span": op.span(0),
            "stride": _tile(op.strides),
            "padding": _tile(op.pads),
            "scratch": ctx.scratch.offset,
            "scratch_bytes": scratch.scratch_bytes,
            "gather_at": ctx.scratch.offset + reserved if gathered else -1,
        }
        return {"window": window, **fields(ctx)}

    return _kernel(
        *names, VariantCost(scratch_bytes=reserved + gathered, cycles=scratch.cycles), all_fields
    )


def _conv(family: Family, layer: Layer, op: QConv) -> Variants:
    if not takes(layer):
        return []
    mac_cycles = _CYCLES_PER_MAC.get(family, _CYCLES_PER_SCALAR_MAC)
    cycles = round(op.macs(*layer.input_shapes) * mac_cycles)
    one_pixel = op.is_pointwise and layer.input_shapes[0][1:3] == (1, 1)
    if one_pixel and not np.ptp(op.multiplier):
        return _dense(layer, op, cycles)
    if op.groups > 1:
        return _depthwise(family, layer, op, 2 * cycles)
    depth = op.weights[0].size
    # Its shortcut for 1×1 takes the output to be as wide as the input. A dilation rules that out.
    cropped = op.window == op.strides == (1, 1) and op.pads[3] < 0
    if op.window == (1, 1) and not cropped:
        size = 4 * depth if family == "dsp" and op.strides == (1, 1) else 0
    else:
        size = 4 * _rounded_up(depth, 16 if family == "helium" else 4)

    def fields(ctx: EmitContext) -> Fields:
        dilations = (2, 2) if cropped else _dilations(op)
        return {"filter": _filter(ctx, op, op.weights, dilations)}

    names = "conv", "arm_convolve_wrapper_s8"
    return _windowed(layer, op, names, VariantCost(scratch_bytes=size, cycles=cycles), fields)


def _depthwise(family: Family, layer: Layer, op: QConv, cycles: int) -> Variants:
    taps, channels = math.prod(op.window), len(op.weights)
    # Its 3×3 kernel takes the middle column of each window to lie on the image.
    general = op.window == (3, 3) and op.pads[3] > 1
    if general or not op.is_depthwise or _dilations(op) != (1, 1):
        size = 0
    elif family == "helium":
        size = 4 * _HELIUM_CHANNELS * taps
    else:
        unstaged = family != "dsp" or (op.window == (3, 3) and max(op.pads[:2]) <= 1)
        size = 0 if unstaged else 2 * channels * taps

    def fields(ctx: EmitContext) -> Fields:
        weights = op.weights.transpose(3, 1, 2, 0)
        return {"filter": _filter(ctx, op, weights, _dilations(op)), "general": int(general)}

    names = "depthwise", "arm_depthwise_conv_s8" if general else "arm_depthwise_conv_wrapper_s8"
    return _windowed(layer, op, names, VariantCost(scratch_bytes=size, cycles=cycles), fields)


def _dilations(op: QConv) -> Shape:
    return tuple(op.dilations[axis] if op.window[axis] > 1 else 1 for axis in (0, 1))


def _filter(ctx: EmitContext, op: QConv, weights: Array, dilations: Shape) -> Fields:
    """A `capsc_cmsis_filter`. The library takes the input's zero point off by itself."""
    multipliers, shift = library_multipliers(op)
    bias = op.bias + op.input_zero_point * op.weights.sum((1, 2, 3), np.int64)
    return {
        "dims": _dims(weights.shape),
        "dilation": _tile(dilations),
        "weights": ctx.array("weights", weights),
        "bias": ctx.array("bias", bias.astype(np.int32)),
        "multipliers": ctx.array("multipliers", np.broadcast_to(multipliers, bias.shape)),
        "shifts": ctx.array("shifts", np.full(len(bias), shift, np.int32)),
        "input_offset": -op.input_zero_point,
        "output_offset": op.zero_point,
        "activation": {"min": op.low, "max": op.high},
    }


def _dense(layer: Layer, op: QConv, cycles: int) -> Variants:
    multipliers, shift = library_multipliers(op)

    def fields(ctx: EmitContext) -> Fields:
        return {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "weights": ctx.array("weights", op.weights),
            "bias": ctx.array("bias", op.bias),
            "parameters": {
                "output_offset": op.zero_point,
                "activation": {"min": op.low, "max": op.high},
            },
            "requantization": {"multiplier": int(multipliers[0]), "shift": shift},
        }

    return _kernel("dense", "arm_fully_connected_s8", VariantCost(cycles=cycles), fields)


def _pool(family: Family, layer: Layer, op: QMaxPool | CmsisAveragePool) -> Variants:
    if not takes(layer):
        return []
    output, average = shape_of(layer.output), isinstance(op, CmsisAveragePool)
    low, high = (op.low, op.high) if isinstance(op, CmsisAveragePool) else (-128, 127)
    fields: Fields = {
        "size": _dims((1, *op.size, 1)),
        "activation": {"min": low, "max": high},
        "average": int(average),
    }
    size = 4 * output[3] if average and family == "dsp" else 0
    scratch = VariantCost(
        scratch_bytes=size, cycles=_POOL_TAP_CYCLES * math.prod((*output, *op.size))
    )
    names = "pool", "arm_avgpool_s8" if average else "arm_max_pool_s8"
    return _windowed(layer, op, names, scratch, lambda ctx: fields)


def _add(layer: Layer, op: QAdd) -> Variants:
    if not takes(layer):
        return []
    multiplier, shift = library_multipliers(op)

    def fields(ctx: EmitContext) -> Fields:
        terms: Fields = {
            name: {"buffer": ctx.buffer(x), "offset": -qparams(x).zero_point, "weight": weight}
            for name, x, weight in zip("ab", layer.inputs, op.weights, strict=True)
        }
        return {
            **terms,
            "output": ctx.buffer(layer.output),
            "output_offset": op.zero_point,
            "requantization": {"multiplier": multiplier.item(), "shift": shift},
            "activation": {"min": op.low, "max": op.high},
        }

    scratch = VariantCost(cycles=_ADD_VALUE_CYCLES * math.prod(layer.input_shapes[0]))
    return _kernel("add", "arm_elementwise_add_s8", scratch, fields)


def _softmax(layer: Layer, op: CmsisSoftmax) -> Variants:
    def fields(ctx: EmitContext) -> Fields:
        return {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "size": op.size,
            "requantization": {"multiplier": op.multiplier, "shift": op.shift},
            "cutoff": op.cutoff,
        }

    scratch = VariantCost(cycles=_SOFTMAX_VALUE_CYCLES * math.prod(layer.input_shapes[0]))
    return _kernel("softmax", "arm_softmax_s8", scratch, fields)
