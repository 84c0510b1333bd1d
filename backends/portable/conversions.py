"""The conversions at typed ports."""

import math

import numpy as np

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import dtype_of
from capsc.ir.ops import ConversionOp, QLookUp, QNormalize, QToFloat
from capsc.ir.plan import Layer, row_bytes, size_of, storage_of

_VALUE_CYCLES = {
    "look_up": 18,  # stepping the channel, two loads and a store of either width
    "normalize": 55,  # four parameters, unpacking the value, a 64-bit multiply and a 64-bit clamp
    "to_float": 65,  # three parameters, a multiply, and five rounds to find the top bit
}
"""The cycles for one value, by C module."""
_FLIP_CYCLES, _PIXEL_CYCLES = 2, 5
"""A quarter of a load, an EOR and a store in a loop; two loads and a store, unrolled."""
_FLIPPED = (np.arange(256) - 128).astype(np.int8)


def _kernel(
    layer: Layer, op: ConversionOp, module: str, role: str, fields: dict[str, Field]
) -> Variants:
    count = math.prod(layer.input_shapes[0])
    channels = {"row_values": count // layer.steps, "count": len(op.channels), "repeat": op.repeat}

    def emit(ctx: EmitContext) -> str:
        shared: dict[str, Field] = {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "channels": channels,
            role: ctx.array(role, op.channels),
        }
        return ctx.call(module, shared | fields, "row")

    return [Variant(cycles=_VALUE_CYCLES[module] * count, emit=emit)]


def look_up(layer: Layer, op: QLookUp) -> Variants:
    return _kernel(layer, op, "look_up", "tables", {"output_bytes": op.bits // 8})


def normalize(layer: Layer, op: QNormalize) -> Variants:
    input_type = f"CAPSC_{dtype_of(layer.inputs[0]).name.upper()}"
    fields: dict[str, Field] = {"input_type": input_type, "output_bytes": op.bits // 8}
    return _kernel(layer, op, "normalize", "parameters", fields)


def to_float(layer: Layer, op: QToFloat) -> Variants:
    input_bytes = dtype_of(layer.inputs[0]).itemsize
    fields: dict[str, Field] = {"input_bytes": input_bytes, "input_zero_point": op.input_zero_point}
    return _kernel(layer, op, "to_float", "parameters", fields)


def pixels(layer: Layer, op: QLookUp) -> Variants:
    """For a model's input with up to four interleaved channels."""
    x, count = layer.inputs[0], len(op.channels)
    is_pixels = op.repeat == 1 and count <= 4 and row_bytes(x) % count == 0
    if op.bits != 8 or not is_pixels or not storage_of(x).is_graph_input():
        return []
    flips = bool((op.channels == _FLIPPED).all())
    function = "flip" if flips else "look_up_3" if count == 3 else "look_up_4"

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {"input": ctx.offset(x), "output": ctx.buffer(layer.output)}
        if not flips:
            tables = (ctx.array(f"table{n % count}", op.channels[n % count]) for n in range(4))
            fields["tables"] = f"{{{', '.join(map(str, tables))}}}"
        return ctx.call("pixels", fields, function)

    cycles = (_FLIP_CYCLES if flips else _PIXEL_CYCLES) * size_of(x)
    return [Variant(id=function, cycles=cycles, emit=emit)]


KERNELS = [
    Kernel("portable.pixels", [QLookUp], pixels),
    Kernel("portable.look_up", [QLookUp], look_up),
    Kernel("portable.normalize", [QNormalize], normalize, (8, 16, 32)),
    Kernel("portable.to_float", [QToFloat], to_float, ANY_WIDTH),
]
