"""Quantization takes its bounds from the width of a layer's input."""

import numpy as np
import onnx_ir as ir
import pytest

from capsc.ir.arithmetic import INT32_MAX
from capsc.ir.graph import new_value
from capsc.ir.quantization import QuantParams, set_weight_scales
from capsc.passes.quantize.convolution import convolution
from capsc.passes.quantize.qparams import widen
from capsc.passes.quantize.quantizer import Result


@pytest.mark.parametrize("prequantized", [False, True])
@pytest.mark.parametrize("bits", [8, 16])
def test_the_worst_input_does_not_overflow_a_deep_layer(bits, prequantized):
    """At 16 bits, 1,000 weights of 127 would: they must get a coarser scale."""
    depth, high = 1000, QuantParams(1, bits=bits).limits[1]
    x, y = QuantParams(1 / high, 0, bits), QuantParams(depth / 100)
    node = ir.node("Conv", [new_value("x", (1,)), new_value("w", (1,))])
    if prequantized:
        set_weight_scales(node.inputs[1], np.array([1 / 127]))
    result = Result(node, node.outputs[0], y)
    op = convolution(np.ones((1, 1, 1, depth)), None, x, result, "affine")
    worst = np.full((1, 1, 1, 1, depth), high, x.dtype)
    assert op.input_dtype == x.dtype
    assert op.sums(worst).item() << op.shift <= INT32_MAX
    assert op.run(worst).item() == pytest.approx(100, abs=4)


@pytest.mark.parametrize("zero_point", [-128, 0, 127])
def test_widening_loses_nothing(zero_point):
    narrow = QuantParams(0.25, zero_point)
    wide, reals = widen(narrow, 16), narrow.dequantize(np.arange(-128, 128))
    np.testing.assert_array_equal(wide.dequantize(wide.quantize(reals)), reals)
