"""Fold a Pad into the windows of the convolutions and pools that read it, where that is exact."""

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import paddings
from capsc.ir.editing import sole_consumer
from capsc.ir.graph import Array, activations, constant_of, name_of, shape_of
from capsc.ir.quantization import find_qparams


def fold_pad(pad: ir.Node) -> None:
    x, padded = activations(pad)[0], pad.outputs[0]
    if pad.attributes.get_string("mode", "constant") != "constant" or len(activations(pad)) > 1:
        return
    fill = constant_of(pad.inputs[2]) if len(pad.inputs) > 2 else None
    fill_value = float(fill.item()) if fill is not None and fill.size else 0.0
    if x is not pad.inputs[0] or find_qparams(padded) not in (None, find_qparams(x)):
        return
    transpose = sole_consumer(padded)
    if transpose is None or transpose.op_type != "Transpose":
        for reader in padded.consumers():
            if _absorb_padding(reader, padded, paddings(pad), fill_value, x):
                reader.replace_input_with(0, x)
        return
    transposed, perm = transpose.outputs[0], transpose.attributes.get_ints("perm")
    window = sole_consumer(transposed)
    if window is None or perm is None or find_qparams(transposed) not in (None, find_qparams(x)):
        return
    if _absorb_padding(window, transposed, paddings(pad)[list(perm)], fill_value, x):
        transpose.replace_input_with(0, x)
        transposed.shape = ir.Shape([shape_of(x)[axis] for axis in perm])
        transposed.name = f"{name_of(transposed)}.unpadded"


def _absorb_padding(
    node: ir.Node, padded: ir.Value, pads: Array, fill_value: float, x: ir.Value
) -> bool:
    """Add `pads` to those of `node`, if that does to x what `node` did to `padded`."""
    attributes = node.attributes
    if node.op_type not in ("AveragePool", "Conv", "MaxPool") or activations(node) != [padded]:
        return False
    if pads[:2].any() or pads.min() < 0 or attributes.get_int("ceil_mode", 0):
        return False
    if attributes.get_string("auto_pad", "NOTSET") not in ("NOTSET", "VALID"):
        return False
    own = np.array(attributes.get_ints("pads", [0] * pads[2:].size)).reshape(2, -1)
    total = own + pads[2:].T
    if node.op_type != "Conv" and (total >= np.array(attributes.get_ints("kernel_shape"))).any():
        return False
    if node.op_type == "MaxPool":
        if fill_value > _lowest(x) or len(node.outputs) > 1 or "dilations" in attributes:
            return False
    elif fill_value != 0:
        return False
    if node.op_type == "AveragePool":
        if own.any() and not attributes.get_int("count_include_pad", 0):
            return False
        attributes["count_include_pad"] = ir.AttrInt64("count_include_pad", 1)
    attributes.pop("auto_pad", None)
    attributes["pads"] = ir.AttrInt64s("pads", total.ravel().tolist())
    return True


def _lowest(x: ir.Value) -> float:
    """A lower bound on `x`. Padding with no more than this cannot change a MaxPool."""
    producer = x.producer()
    return 0 if producer and producer.op_type == "Relu" else float(np.finfo(np.float32).min)
