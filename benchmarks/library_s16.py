"""A backend that only hands 16×8 layers to CMSIS-NN's s16 kernels, so that they can be timed.

The library keeps 15 bits of each multiplier, so its results are near ours and not equal to them.
"""

import numpy as np

from capsc.backends.api import Backend, Kernel, Variant, Variants
from capsc.backends.emit.c_source import Field, struct_body
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Shape, shape_of
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

TOLERANCE = 2
"""In steps of the output: one for the multiplier's rounding, and one for the sum's."""


class LibraryS16(Backend):
    runs_by_rows = False

    def kernels(self) -> list[Kernel]:
        return [Kernel("cmsis_nn.s16", [QConv], _variants, [16])]


def _variants(layer: Layer, op: QConv) -> Variants:
    """The scratch holds two windows of int16."""
    window = op.weights.size if op.is_depthwise else op.weights[0].size
    return [Variant(scratch_bytes=4 * window, cycles=1, emit=lambda ctx: _call(ctx, op))]


def _call(ctx: EmitContext, op: QConv) -> str:
    layer = ctx.layer

    def constant(kind: str, role: str, fields: dict[str, Field]) -> str:
        name = f"layer{ctx.number}_{role}"
        ctx.definitions.append(f"static const cmsis_nn_{kind} {name} = {struct_body(fields)};")
        return f"&{name}"

    def dims(role: str, shape: Shape) -> str:
        return constant("dims", role, dict(zip("nhwc", shape, strict=True)))

    ctx.definitions.append('#include "arm_nnfunctions.h"')
    fractions, shifts = np.frexp(op.multiplier * 2.0 ** (op.shift - 32 - op.drop))
    multipliers, weights = np.floor(fractions * 2**31).astype(np.int32), op.weights
    clamp: dict[str, Field] = {"activation": {"min": op.low, "max": op.high}}
    if op.label(*layer.input_shapes) == "Dense":
        function, parameters = "fully_connected", constant("fc_params", "parameters", clamp)
        one: dict[str, Field] = {"multiplier": int(multipliers[0]), "shift": int(shifts[0])}
        scales = constant("per_tensor_quant_params", "scales", one)
        filter_shape: Shape = weights.shape[::-1]
    else:
        axes = {"stride": op.strides, "padding": op.pads, "dilation": op.dilations}
        window: dict[str, Field] = {name: {"h": a[0], "w": a[1]} for name, a in axes.items()}
        function, kind = "convolve_wrapper", "conv_params"
        if op.is_depthwise:
            function, kind, weights = (
                "depthwise_conv_wrapper",
                "dw_conv_params",
                weights.swapaxes(0, 3),
            )
            window["ch_mult"] = 1
        parameters, filter_shape = constant(kind, "parameters", window | clamp), weights.shape
        arrays = {"multiplier": multipliers, "shift": shifts.astype(np.int32)}
        pointers: dict[str, Field] = {n: f"(int32_t *){ctx.array(n, a)}" for n, a in arrays.items()}
        scales = constant("per_channel_quant_params", "scales", pointers)
    arguments = [
        f"&(cmsis_nn_context){{arena + {ctx.scratch.offset}, {ctx.scratch.size}}}",
        parameters,
        scales,
        dims("input", layer.input_shapes[0]),
        f"(const int16_t *)(arena + {ctx.offset(layer.inputs[0])})",
        dims("filter", filter_shape),
        ctx.array("weights", weights),
        dims("biases", (1, 1, 1, len(op.bias))),
        ctx.array("bias", op.bias.astype(np.int64) << op.drop),
        dims("output", shape_of(layer.output)),
        f"(int16_t *)(arena + {ctx.offset(layer.output)})",
    ]
    return f"arm_{function}_s16({', '.join(map(str, arguments))});"
