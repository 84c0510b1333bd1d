"""Importing a quantized model as a float graph, annotated with its quantization parameters.

`operators` restates QOperator nodes as QDQ while the source is traced. `dequantize` then removes
every QuantizeLinear and DequantizeLinear.
"""

from capsc.frontends.onnx.quantized.annotations import annotations_of, restore_annotations
from capsc.frontends.onnx.quantized.dequantize import dequantize

__all__ = ["annotations_of", "dequantize", "restore_annotations"]
