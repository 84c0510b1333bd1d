"""Rules for routing.

Every inner scale comes from a worst-case bound on the real weights, so nothing inside a routing
layer can overflow, and dynamic routing needs no calibration of its own.
"""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.arithmetic import EXP_STEPS
from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, shape_of
from capsc.ir.ops import AttentionRouting, DynamicRouting, QRouting, op_of
from capsc.ir.ops.capsules import SquashAlong
from capsc.ir.ops.routing import (
    COUPLING_ONE,
    PREDICTION_LIMIT,
    PREDICTION_SHIFT,
    SUM_SHIFT,
    uniform_coupling,
)
from capsc.ir.quantization import QuantParams, Scheme
from capsc.ir.repeats import find_repeats
from capsc.passes.quantize.calibrate import prediction_sum
from capsc.passes.quantize.qparams import snap
from capsc.passes.quantize.quantizer import Quantizer, Rule
from capsc.passes.quantize.rounding import prune, round_weights, weight_scales
from capsc.passes.quantize.rules.capsules import squashed_qparams
from capsc.passes.quantize.rules.gains import Curve, curve
from capsc.passes.quantize.tuning import Choice, LayerTuning

_LARGEST_CAPSULE_SCALE = 128
"""The largest power of two in a uint8."""
_LONGEST_SUM = 1 << 28
"""The bound on the length of s, whose square then fits 64 bits with room to spare."""


@dataclass(frozen=True)
class _Predictions:
    weights: Array
    capsule_scale: Array
    scale: float
    limits: Array
    """[I, J, Do]: the largest magnitude of each integer prediction."""


def _predictions(
    weights: Array, inputs: int, u: QuantParams, scheme: Scheme, layer: LayerTuning
) -> _Predictions:
    """Weights that the source tiles or repeats are rounded once, so that the copies stay equal."""
    repeats, rows = find_repeats(weights), layer.input_rows
    if repeats is None or layer.choice.pruned or np.ptp(np.bincount(repeats.kinds)):
        return _rounded(weights, inputs, u, scheme, layer.choice, rows)
    kinds, input_size = len(repeats.distinct), weights.shape[3]
    if rows is not None:  # each copy's input is one more sample for its kind
        copies = np.argsort(repeats.kinds, kind="stable").reshape(kinds, -1).T
        rows = rows.reshape(-1, inputs, input_size)[:, copies].reshape(1, -1, kinds * input_size)
    p, index = _rounded(repeats.distinct, kinds, u, scheme, layer.choice, rows), repeats.kinds
    return _Predictions(p.weights[index], p.capsule_scale[index], p.scale, p.limits[index])


def _rounded(
    weights: Array, inputs: int, u: QuantParams, scheme: Scheme, choice: Choice, rows: Array | None
) -> _Predictions:
    """Give each input capsule's weights their own scale, a whole multiple of a common unit."""
    count, outputs, size, input_size = weights.shape
    bits, capsules = choice.bits, np.repeat(np.arange(count), input_size)[None]

    def by_capsule(matrix: Array) -> Array:
        return matrix.reshape(outputs, size, count, input_size).transpose(2, 0, 1, 3)

    # The sum over the input capsules is one matrix product, were all couplings equal.
    matrix = weights.astype(np.float64).transpose(1, 2, 0, 3).reshape(1, outputs * size, -1)
    matrix = prune(matrix, capsules, choice.pruned, rows)
    weights = by_capsule(matrix)
    reach, divisor = u.largest_offset, 1 << PREDICTION_SHIFT
    finest = weight_scales(weights.reshape(count, -1), bits, scheme)
    widest_row = np.abs(weights).sum(3).max()
    unit = max(
        finest.max() / _LARGEST_CAPSULE_SCALE, widest_row * reach / divisor / PREDICTION_LIMIT
    )
    unit = float(snap(unit or 1.0, scheme))
    while True:
        multiples = snap(np.clip(np.ceil(finest / unit - 1e-9), 1, None), scheme)
        integers = by_capsule(round_weights(matrix, unit * multiples[capsules], bits, rows))
        limits = np.ceil(np.abs(integers).sum(3) * multiples[:, None, None] * reach / divisor)
        if limits.max() <= PREDICTION_LIMIT:
            break
        # Rounding took a row over the limit.
        unit = float(snap(unit * 1.02 * limits.max() / PREDICTION_LIMIT, scheme))
    return _Predictions(
        integers.astype(np.int8, order="C"),
        np.broadcast_to(multiples, inputs).astype(np.uint8),
        unit * u.scale * divisor,
        np.broadcast_to(limits, (inputs, *limits.shape[1:])),
    )


def _squash_along(source: DynamicRouting | AttentionRouting) -> SquashAlong:
    return source.squash_along if isinstance(source, DynamicRouting) else "capsule"


def _sum_unit(p: _Predictions, source: DynamicRouting | AttentionRouting) -> float:
    """The scale of s: a power of two times that of p, at which no s is longer than 2^28."""
    over_outputs = source.softmax_over == "outputs"
    largest = p.limits.sum(0) if over_outputs else p.limits.max(0)
    if isinstance(source, AttentionRouting) and source.offset is not None:
        largest = largest + np.einsum("ij,ijd->jd", np.abs(source.offset), p.limits)
    if source.bias is not None:
        largest = largest + np.abs(source.bias, dtype=np.float64) / p.scale
    axis = 0 if _squash_along(source) == "outputs" else 1
    longest = max(float(np.linalg.norm(largest, axis=axis).max()), PREDICTION_LIMIT)
    return p.scale * 2.0 ** math.ceil(math.log2(1.01 * longest / _LONGEST_SUM))


def _logit_format(
    node: ir.Node, p: _Predictions, largest_v: float, prior: Array | None
) -> tuple[int, int]:
    """The finest logit shift at which V holds `largest_v`, and the limit on V."""
    widest = max(int(p.limits.sum(2).max()), 1)
    largest_prior = 0 if prior is None else int(np.abs(prior).max())
    for shift in reversed(range(24)):
        limit = min(((1 << 30) - ((largest_prior + 1) << shift)) // widest, 32767)
        if limit >= max(largest_v * p.scale * EXP_STEPS * 2**shift, 1):
            return shift, limit
    raise NodeError(
        node,
        "its logits could be too large for 32 bits.",
        "Squash or scale down the capsules that go into it.",
    )


def _inner_curve(
    q: Quantizer, node: ir.Node, source: DynamicRouting | AttentionRouting, unit: float
) -> tuple[Curve, float]:
    """What the passes before the last add to V, and the most that a component of V can be."""
    if isinstance(source, DynamicRouting):
        gain = curve(node, source.inner_gain, unit, _LONGEST_SUM**2).times(source.agreement_scale)
        return gain, gain.longest * (max(source.passes - 1, 1) if source.update == "add" else 1)
    # The first pass gives a mean of the predictions, where attention wants their sum.
    _, outputs, size, _ = source.weights.shape
    over_outputs = source.softmax_over == "outputs"
    count = COUPLING_ONE / uniform_coupling(outputs) if over_outputs else _input_count(node)
    largest = 2 * max(map(abs, q.ranges[prediction_sum(node)])) * abs(source.agreement_scale)
    gain = curve(node, "1", unit, _LONGEST_SUM**2).times(count * source.agreement_scale)
    gain = gain.limited(largest * math.sqrt(size))
    return gain, gain.longest


def _input_count(node: ir.Node) -> int:
    assert node.inputs[0] is not None
    return shape_of(node.inputs[0])[1]


def _integer_prior(source: DynamicRouting | AttentionRouting) -> Array | None:
    if isinstance(source, AttentionRouting) or source.prior is None:
        return None
    prior = source.prior
    if source.coupling == "softmax":  # the only one that a common shift does not change
        prior = prior - prior.max(1 if source.softmax_over == "outputs" else 0, keepdims=True)
    return np.asarray(np.rint(np.clip(prior * EXP_STEPS, -32767, 32767)), np.int16)


def _routing(q: Quantizer, node: ir.Node) -> None:
    source, u = op_of(node), q.integer(node.inputs[0], 8)
    assert isinstance(source, DynamicRouting | AttentionRouting)
    weights, layer = source.weights, q.tuning(node)
    p = layer.once(
        (qparams(u), q.scheme),
        lambda: _predictions(weights, _input_count(node), qparams(u), q.scheme, layer),
    )
    unit = _sum_unit(p, source)
    per_unit = p.scale / unit * 2**SUM_SHIFT
    bias = None if source.bias is None else np.rint(source.bias / unit).astype(np.int32)

    prior = _integer_prior(source)
    inner, largest_v = _inner_curve(q, node, source, unit)
    logit_shift, agreement_limit = _logit_format(node, p, largest_v, prior)
    inner_table, inner_shift = inner.table(1 / (p.scale * EXP_STEPS * 2**logit_shift))

    last = curve(node, source.gain, unit, _LONGEST_SUM**2)
    _, outputs, size, _ = source.weights.shape
    together = {"capsule": size, "outputs": outputs, "element": 1}[_squash_along(source)]
    params, last = squashed_qparams(q, node.outputs[0], last, together)
    table, table_shift = last.table(params.scale)

    offset, offset_scale = None, 0
    if isinstance(source, AttentionRouting) and source.offset is not None:
        offset_scale = math.ceil(np.abs(source.offset).max() / COUPLING_ONE * per_unit) or 1
        offset = np.rint(source.offset * (per_unit / offset_scale)).astype(np.int16)
    dynamic = source if isinstance(source, DynamicRouting) else None
    op = QRouting(
        weights=p.weights,
        weight_bits=layer.choice.bits,
        capsule_scale=p.capsule_scale,
        input_zero_point=qparams(u).zero_point,
        prior=prior,
        offset=offset,
        offset_scale=offset_scale,
        bias=bias,
        inner_bias=bias if dynamic and dynamic.inner_bias is not None else None,
        coupling=dynamic.coupling if dynamic else "softmax",
        passes=dynamic.passes if dynamic else 2,
        update=dynamic.update if dynamic else "add",
        softmax_over=source.softmax_over,
        squash_along=_squash_along(source),
        logit_shift=logit_shift,
        agreement_limit=agreement_limit,
        sum_scale=round(per_unit / (COUPLING_ONE if source.softmax_over == "outputs" else 1)),
        table=table,
        table_shift=table_shift,
        inner_table=inner_table,
        inner_table_shift=inner_shift,
        bits=params.bits,
    )
    q.define(node.outputs[0], q.add(node, op, [u], params))


RULES = {"AttentionRouting": Rule(_routing), "DynamicRouting": Rule(_routing)}
