"""An int8 LSTM as one call of CMSIS-NN's, only to be measured. capsc's builds never call it."""

import math
from dataclasses import dataclass

import numpy as np

from capsc.backends.api import Backend, Kernel, Variant, Variants
from capsc.backends.emit.c_source import Field, struct_body
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array, Shape
from capsc.ir.ops import IntegerOp
from capsc.ir.plan import Layer
from capsc.ir.quantization import QuantParams

INPUT, HIDDEN = QuantParams(2 / 255, -3), QuantParams(2 / 255, 0)
CELL = QuantParams(2.0**-11, 0, 16)
_GATE_SCALE = 2.0**-12
"""The library holds a gate's sum in Q3.12."""
_GATES = {"input": 0, "forget": 2, "cell": 3, "output": 1}
"""In the order of the library's arguments, each with its place in ONNX's order."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Int8Lstm(IntegerOp):
    """From [1, steps, inputs] to [1, steps, units], with states that start at zero."""

    input_weights: Array
    """int8 [4, units, inputs]"""
    weights: Array
    """int8 [4, units, units]"""
    bias: Array
    """int32 [4, units], in steps of the input's products."""
    scales: Array
    """That of all the input's weights, and that of all the others."""

    def output_shape(self, *inputs: Shape) -> Shape:
        return (*inputs[0][:2], self.weights.shape[1])

    def run(self, *inputs: Array) -> Array:
        """Only a build's self-test asks, and that is not run. capsc's LSTM is the check."""
        return np.zeros((len(inputs[0]), *self.output_shape(inputs[0].shape[1:])), np.int8)


class LibraryLstm(Backend):
    def kernels(self) -> list[Kernel]:
        return [Kernel("cmsis_nn.lstm", [Int8Lstm], _variants)]


def _variants(layer: Layer, op: Int8Lstm) -> Variants:
    """The scratch holds four int16 gates, the int16 cell state and the int8 hidden state."""
    return [Variant(scratch_bytes=11 * op.weights.shape[1], emit=lambda ctx: _emit(ctx, op))]


def _scaling(factor: float) -> Field:
    mantissa, shift = math.frexp(factor)
    return {"multiplier": round(mantissa * 2**31), "shift": shift}


def _parameters(ctx: EmitContext, op: Int8Lstm) -> dict[str, Field]:
    fields: dict[str, Field] = {
        "time_major": 1,
        "cell_state_shift": round(math.log2(CELL.scale)),
        "hidden_scaling": _scaling(2.0**-30 / HIDDEN.scale),
        "hidden_offset": HIDDEN.zero_point,
    }
    terms = [
        ("input", INPUT, op.input_weights, op.bias),
        ("recurrent", HIDDEN, op.weights, 0 * op.bias),
    ]
    for (source, x, weights, bias), scale in zip(terms, op.scales, strict=True):
        folded = (bias - x.zero_point * weights.sum(2)).astype(np.int32)
        for gate, at in _GATES.items():
            fields[f"{source}_to_{gate}_scaling"] = _scaling(x.scale * scale / _GATE_SCALE)
            name = f"{source[0]}2{gate[0]}_effective_bias"
            fields[name] = ctx.array(name, folded[at])
    return fields


def _emit(ctx: EmitContext, op: Int8Lstm) -> str:
    _, steps, inputs = ctx.layer.input_shapes[0]
    units, name = op.weights.shape[1], f"layer{ctx.number}"
    *gates, cell = (f"(int16_t *)(arena + {ctx.scratch.offset + 2 * units * n})" for n in range(5))
    hidden = f"arena + {ctx.scratch.offset + 10 * units}"
    matrices = [
        str(ctx.array(f"{role}_{gate}", weights[at]))
        for role, weights in (("input", op.input_weights), ("recurrent", op.weights))
        for gate, at in _GATES.items()
    ]
    ctx.definitions.append(f"""#include "arm_nnfunctions.h"
/* The runner links the library's files by the functions that they define, and this has none. */
#include "../Source/NNSupportFunctions/arm_nntables.c"
static const cmsis_nn_lstm_dims {name}_sizes = {{{steps}, {inputs}, 1, {units}}};
static const cmsis_nn_lstm_params {name} = {struct_body(_parameters(ctx, op))};
static void {name}_run(int8_t *arena) {{
    cmsis_nn_lstm_context gates = {{{", ".join(gates)}}};
    memset({cell}, 0, {2 * units});
    memset({hidden}, {HIDDEN.zero_point}, {units});
    arm_lstm_unidirectional_s16_s8(&gates, arena + {ctx.offset(ctx.layer.inputs[0])}, &{name}_sizes,
        {", ".join(matrices)}, NULL, NULL, NULL, NULL,
        &{name}, {hidden}, {cell}, arena + {ctx.offset(ctx.layer.output)});
}}""")
    return f"{name}_run(arena);"
