"""Opset conversion: a standard op of any opset as ops of `OPSET` with the same meaning."""

import math

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.canonical_forms import add_canonical
from capsc.frontends.onnx.inference import Attributes, Unsupported
from capsc.ir.graph import constant_of, dtype_of, shape_of
from capsc.ir.graph_builder import Operands

_REDUCTIONS = ["L1", "L2", "LogSum", "LogSumExp", "Max", "Mean", "Min", "Prod", "SumSquare"]

# op: (the opset in which these attributes became inputs, their names in input order)
_BECAME_INPUTS = {
    **{f"Reduce{kind}": (18, ["axes"]) for kind in _REDUCTIONS},
    "Clip": (11, ["min", "max"]),
    "Pad": (11, ["pads", "value"]),
    "ReduceSum": (13, ["axes"]),
    "Slice": (10, ["starts", "ends", "axes"]),
    "Split": (13, ["split"]),
    "Squeeze": (13, ["axes"]),
    "TopK": (10, ["k"]),
    "Unsqueeze": (13, ["axes"]),
    "Upsample": (9, ["scales"]),
}

# op: the opset in which its meaning last changed, where there is no rule for the change here
_CHANGED = {"DFT": 20, "GridSample": 20, "GroupNormalization": 21, "RoiAlign": 16}


def convert(
    b: FoldingBuilder,
    op_type: str,
    inputs: Operands,
    attributes: Attributes,
    count: int,
    opset: int,
) -> list[ir.Value]:
    """Add a node that was written for `opset` to `b`, and return its `count` results."""
    if opset < _CHANGED.get(op_type, 0):
        raise Unsupported(f"capsc reads this op from opset {_CHANGED[op_type]} on.")
    if op_type.startswith("Random") or op_type in ("Bernoulli", "Multinomial"):
        raise Unsupported("it draws random numbers. Export the model in inference mode.")
    x, *rest = inputs or [None]
    if x is None:
        raise Unsupported("it has no input.")
    if isinstance(axis := attributes.get("axis"), int) and abs(axis) > limits.TENSOR_RANK:
        raise Unsupported(f"it has no axis {axis}.")  # ONNX's own check sees only its low 32 bits
    since, moved = _BECAME_INPUTS.get(op_type, (0, []))
    if opset < since:
        rest = [_as_input(b, name, attributes.pop(name, None), x) for name in moved]
    while rest and rest[-1] is None:
        rest.pop()

    match op_type:
        case "Unsqueeze" if not rest:
            return [x]
        case "Softmax" | "LogSoftmax" | "Hardmax" if opset < 13:
            return [_on_flat_view(b, op_type, x, attributes.get("axis", 1))]
        case "BatchNormalization":
            if count > 1 or attributes.pop("training_mode", 0) or not attributes.pop("spatial", 1):
                raise Unsupported("it is in training mode. Export the model in inference mode.")
        case "AveragePool" | "MaxPool" if attributes.get("ceil_mode"):
            x = _without_empty_window(b, x, attributes)
        case "Split" if not rest:
            attributes["num_outputs"] = count
        case "SpaceToDepth" if attributes.pop("mode", "DCR") == "CRD":
            y = b(op_type, x, **attributes)
            blocks = b("Reshape", y, b.ints(0, -1, shape_of(x)[1], *shape_of(y)[2:]))
            return [b.reshape(b("Transpose", blocks, perm=[0, 2, 1, 3, 4]), shape_of(y))]
        case "Scatter":
            op_type = "ScatterElements"
        case "Upsample" | "Resize" if opset < 11:
            op_type, rest = "Resize", [None, *rest]
            attributes |= {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        case "Resize":
            rest = [None if _is_empty(value) else value for value in rest]
    return add_canonical(b, op_type, x, rest, attributes, count)


def _without_empty_window(b: FoldingBuilder, x: ir.Value, attributes: Attributes) -> ir.Value:
    """Runtimes drop a last window that starts past the input. ONNX says so only from opset 22."""
    kernel = attributes["kernel_shape"]
    rank, pads = len(kernel), list(attributes.get("pads", [0] * 2 * len(kernel)))
    if attributes.get("auto_pad", "NOTSET") != "NOTSET":
        return x
    for axis, size in enumerate(shape_of(x)[2:]):
        stride, dilation = (attributes.get(n, [1] * rank)[axis] for n in ("strides", "dilations"))
        span, end = (kernel[axis] - 1) * dilation + 1, pads[axis] + size
        last = -(-(end + pads[rank + axis] - span) // max(stride, 1)) * stride
        if last >= end:
            excess = last - stride + span - end
            pads[rank + axis] = max(excess, 0)
            x = b("Slice", x, b.ints(0), b.ints(size + excess), b.ints(2 + axis))
    attributes["pads"] = pads
    return x


def _as_input(b: FoldingBuilder, name: str, content: object, x: ir.Value) -> ir.Value | None:
    """The constant input that replaces the attribute `name` of an op on `x`."""
    if content is None:
        return None
    try:
        if name in ("min", "max", "value"):
            return b.constant(np.array(content, dtype_of(x)))
        return b.constant(np.array(content, "f" if name == "scales" else np.int64, ndmin=1))
    except (TypeError, ValueError, OverflowError):
        raise Unsupported(f"its attribute '{name}' is damaged.") from None


def _is_empty(value: ir.Value | None) -> bool:
    array = constant_of(value)
    return array is not None and array.size == 0


def _on_flat_view(b: FoldingBuilder, op_type: str, x: ir.Value, axis: int) -> ir.Value:
    """Before opset 13, a softmax ran over all the axes from `axis` on."""
    shape = shape_of(x)
    if not -len(shape) <= axis < len(shape):
        raise Unsupported(f"it has no axis {axis}.")
    long_axes = [index for index in range(len(shape))[axis:] if shape[index] > 1]
    if len(long_axes) < 2:
        return b(op_type, x, axis=long_axes[0] if long_axes else axis)
    flat = b.reshape(x, (*shape[:axis], math.prod(shape[axis:])))
    return b.reshape(b(op_type, flat, axis=-1), shape)
