"""The DSP kernels that only the body of a loop uses, and the weights that a loop keeps in RAM."""

import numpy as np
import pytest

from capsc.backends import backend_for
from capsc.frontends import load_model
from capsc.ir.ops import QAdd, QLoop
from capsc.ir.plan import layers_of
from capsc.ir.targets import TARGETS
from support import floats, integer

SIZES = [(1, 4), (3, 6), (4, 2), (5, 32), (6, 38), (7, 5)]
"""Inputs and units: each count of held values, sizes that fall back, and rows that need a loop."""


def cell(inputs, units, steps=16):
    """Cells of an odd number of inputs have a bias on the state's product."""
    rng = np.random.default_rng(units)
    source = floats.model_of(
        f"""m (float[1,{steps},{inputs}] x) => (float[1,{units}] y) {{
            y = Scan<num_scan_inputs=1, scan_input_axes=[1],
                body = b (float[1,{units}] h, float[1,{inputs}] item) => (float[] n) {{
                    a = MatMul(item, w)  c = Gemm(h, r{", bias" * (inputs % 2)})
                    s = Add(a, c)  u, v = Split<axis=1, num_outputs=2>(s)
                    gate = Sigmoid(u)  t = Tanh(v)  n = Mul(gate, t)
            }}>(h0, x) }}""",
        w=(inputs, 2 * units),
        r=(rng.normal(size=(units, 2 * units)) / (2 * units**0.5)).tolist(),
        bias=(2 * units,),
        h0=[[0.0] * units],
    )
    return floats.compiled(load_model(source), floats.noise(source, 4))


def loop_of(model):
    (op,) = [layer.op for layer in layers_of(model.graph) if isinstance(layer.op, QLoop)]
    return op


def test_dense_bodies_are_exact():
    integer.assert_exact(floats.side_by_side(cell(*size) for size in SIZES), "cortex-m4")


@pytest.mark.parametrize(
    ("steps", "settings", "keeps"),
    [(16, {}, True), (8, {}, False), (16, {"optimize": "ram"}, False)],
)
def test_only_a_long_loop_with_ram_to_spare_keeps_weights(steps, settings, keeps):
    plan = integer.assert_exact(cell(5, 32, steps), "cortex-m4", settings)
    assert (plan.arena_bytes > 1024) == keeps


def test_a_body_gets_its_own_kernels_and_a_plain_sum():
    backend = backend_for(TARGETS["cortex-m4"])
    backend.in_loop = True
    layers = layers_of(loop_of(cell(5, 32)).model.graph)
    ids = [backend.variants(layer)[0].id for layer in layers]
    assert ids[:3] == ["dsp.loop_dense", "dsp.loop_dense", "dsp.loop_add"]
    (add,) = [layer.op for layer in layers if isinstance(layer.op, QAdd)]
    assert {weight * add.multiplier.item() << add.shift for weight in add.weights} == {1 << 32}
