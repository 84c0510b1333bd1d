"""The scale of each output channel of a layer's quantized weights."""

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.quantized.codes import spread_parameters
from capsc.ir.graph import Array, constant_of, shape_of
from capsc.ir.graph_builder import Operands
from capsc.ir.quantization import set_weight_scales


def keep_scales(node: ir.Node, inputs: Operands) -> None:
    """Mark the new weights of `node`, in `inputs`, with the scales that the source gave them."""
    if node.op_type not in ("Conv", "ConvTranspose", "Gemm", "MatMul"):
        return
    scales = _element_scales(node.inputs[1])
    if scales is None or scales.ndim < 2 or inputs[1] is None:
        return
    axis = {"Conv": 0, "ConvTranspose": 1}.get(
        node.op_type, node.attributes.get_int("transB", 0) - 1
    )
    rows = np.abs(np.moveaxis(scales, axis, 0).reshape(scales.shape[axis], -1))
    if (rows == rows[:, :1]).all() and rows.all():
        set_weight_scales(inputs[1], rows[:, 0])


def centred(b: FoldingBuilder, node: ir.Node, integers: Array, zero_points: Array) -> ir.Value:
    """A ConvInteger's or MatMulInteger's weights, less their zero points. Their scale is 1."""
    if node.op_type == "ConvInteger":
        zero_points = zero_points.reshape(-1, *[1] * (integers.ndim - 1))
    weights = b.constant(integers.astype(np.float32) - zero_points)
    set_weight_scales(weights, np.ones(1))
    return weights


def _element_scales(value: ir.Value | None) -> Array | None:
    """The scale of each element of a dequantized constant, through reshapes and transposes."""
    node = value.producer() if value else None
    if value is None or node is None:
        return None
    if node.op_type == "DequantizeLinear" and constant_of(node.inputs[0]) is not None:
        return spread_parameters(node, node.inputs[1:], shape_of(value))[0]
    if node.op_type not in ("Reshape", "Transpose"):
        return None
    if (scales := _element_scales(node.inputs[0])) is None:
        return None
    if node.op_type == "Transpose":
        return scales.transpose(node.attributes.get_ints("perm"))
    return scales.reshape(shape_of(value))
