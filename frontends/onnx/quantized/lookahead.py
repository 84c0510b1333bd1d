"""Looking ahead: the encoding that a tensor is about to be quantized to, or dequantized with.

Rounding commutes with every op that only selects values. So a layer whose result is pooled or
reshaped, and only then quantized, can write it with those parameters at once.
"""

import contextlib

import onnx_ir as ir

from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.onnx.quantized.codes import Encoding, encoding_of
from capsc.ir.graph import tensors

_SELECTING = {
    *("Concat", "DepthToSpace", "Expand", "Gather", "GlobalMaxPool", "MaxPool", "ReduceMax"),
    *("ReduceMin", "Reshape", "Slice", "SpaceToDepth", "Split", "Tile", "Transpose"),
}
INTEGER_PRODUCTS = ("ConvInteger", "MatMulInteger")


def selects(node: ir.Node) -> bool:
    """Whether each element of its results is one of those of its data inputs."""
    if node.op_type == "Resize":
        return node.attributes.get_string("mode", "nearest") == "nearest"
    return node.op_type in _SELECTING


def data_inputs(node: ir.Node) -> range:
    """The positions of the inputs that hold values like those of its result."""
    return range(len(node.inputs) if node.op_type in ("Clip", "Concat", "Max", "Min") else 1)


def feeds_integer_product(node: ir.Node) -> bool:
    """Whether a ConvInteger or a MatMulInteger reads the result of `node`.

    Such a model gives its products no quantization parameters, so all of it is calibrated afresh.
    """
    return any(reader.op_type in INTEGER_PRODUCTS for reader in node.outputs[0].consumers())


def upcoming_encodings(graph: ir.Graph) -> dict[ir.Value, Encoding]:
    """For a float tensor, the encoding that all its readers quantize it to. For an integer one,
    the encoding with which its first reader dequantizes it."""
    found: dict[ir.Value, Encoding] = {}
    for value in reversed(list(tensors(graph))):
        asked = [encoding for node, _ in value.uses() for encoding in _asked(node, found)]
        if value.dtype != ir.DataType.FLOAT:
            asked = [next(filter(None, asked), None)]
        elif value.is_graph_output():
            continue
        if len(set(asked)) == 1 and asked[0]:
            found[value] = asked[0]
    return found


def _asked(node: ir.Node, found: dict[ir.Value, Encoding]) -> list[Encoding | None]:
    """The encodings that `node` wants of its input, given those `found` for later tensors."""
    x = node.inputs[0]
    with contextlib.suppress(Unsupported):  # reported when the node's turn comes
        if node.op_type == "QuantizeLinear" and not feeds_integer_product(node):
            return [encoding_of(node.outputs[0], node.inputs[1:])]
        if node.op_type == "DequantizeLinear" and x:
            return [encoding_of(x, node.inputs[1:])]
    passes_on = selects(node) or (x is not None and x.dtype != ir.DataType.FLOAT)
    return (
        [found.get(value) for value in node.outputs]
        if passes_on and node.op_type != "Cast"
        else [None]
    )
