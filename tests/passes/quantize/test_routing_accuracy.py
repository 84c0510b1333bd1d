"""Integer routing against its float definition, in every dialect."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from capsc.frontends.data import open_samples
from capsc.ir import reference
from capsc.ir.builder import qparams
from capsc.ir.ops import Squash, to_proto
from capsc.ir.ops.routing import PREDICTION_LIMIT
from capsc.ir.session import Session
from capsc.passes.quantize import quantize
from capsc.passes.quantize.calibrate import calibrate
from support import layers


def signal_to_noise(op, x, scheme="affine"):
    model = layers.single_op_model(op, x.shape[1:])
    ranges = calibrate(model, open_samples(x, {"x": x.shape[1:]}))
    integer = quantize(model, ranges, scheme)
    (first,), (last,) = integer.graph.inputs, integer.graph.outputs
    fed = qparams(first).quantize(x)
    got = qparams(last).dequantize(reference.evaluate(integer, {"x": fed})[0])
    session = Session(to_proto(model))
    wanted = np.stack([session({"x": each})["y"] for each in qparams(first).dequantize(fed)])
    return 10 * np.log10(np.square(wanted).sum() / max(np.square(got - wanted).sum(), 1e-20))


@settings(max_examples=40)
@given(layers.routing_dialects(), st.sampled_from([(40, 10, 8, 4), (9, 3, 5, 7), (300, 4, 16, 8)]))
def test_every_dialect_stays_close_to_float(dialect, sizes):
    # Normalising one element takes its sign, which jumps at zero at any precision.
    assume(dialect.get("squash_along") != "element" or layers.GAINS[1] not in dialect.values())
    rng = np.random.default_rng(0)
    u = (rng.normal(size=(8, 1, sizes[0], sizes[3])) / np.sqrt(sizes[0] * sizes[3]) * 2).astype("f")
    assert signal_to_noise(layers.float_routing(rng, sizes, **dialect), u) > 28


@pytest.mark.parametrize("gain", layers.GAINS)
@pytest.mark.parametrize("loudness", [1e-3, 1, 1e3])
@pytest.mark.parametrize("size", [1, 8, 1200])
def test_one_table_serves_every_gain_size_and_loudness(gain, loudness, size):
    x = (np.random.default_rng(0).normal(size=(4, 1, 6, size)) * loudness).astype("f")
    assert signal_to_noise(Squash(gain=gain), x) > 33


@pytest.mark.parametrize("input_range", [(-1, 1), (0, 1)])
def test_no_prediction_or_logit_can_overflow(input_range):
    source = layers.float_routing(np.random.default_rng(0), (5, 3, 16, 64), extras=True)
    op = layers.integer_routing(source, 5, input_range)
    reach = max(127 - op.input_zero_point, 128 + op.input_zero_point)
    worst = np.abs(op.weights.astype(int)).sum(3) * op.capsule_scale[:, None, None] * reach / 256
    assert worst.max() <= PREDICTION_LIMIT
    prior = int(np.abs(op.prior).max()) << op.logit_shift
    assert worst.sum(2).max() * op.agreement_limit + prior < 2**30


@pytest.mark.parametrize("factor", [1e-6, 1e-30])
def test_a_bias_may_dwarf_the_weights(factor):
    rng = np.random.default_rng(0)
    source = layers.float_routing(rng, (9, 3, 5, 7), extras=True)
    u = rng.normal(size=(8, 1, 9, 7)).astype("f")
    assert signal_to_noise(replace(source, weights=source.weights * factor), u) > 28
