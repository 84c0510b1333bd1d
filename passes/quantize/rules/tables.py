"""The table for a chain of element-wise nodes."""

from collections.abc import Callable

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import Array, name_of
from capsc.ir.ops import QCurve, QTable
from capsc.ir.quantization import QuantParams, Range
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.quantizer import Quantizer

_PRECISIONS = range(8)
"""The curves to try, from 1 to 128 knots in an octave."""
_TOLERANCE = {8: 0.6, 16: 4}
"""A curve's allowed error, by the output's width: in its steps, rounding included."""


def tabulate(chains: Chains, q: Quantizer, node: ir.Node) -> None:
    if not chains.is_end(node):
        return
    root, function = chains.roots[node], chains.function(node)
    x, params = q.integer(root), q.choose_qparams(node.outputs[0], offset=True)
    low, high = qparams(x).limits
    steps = _steps(function, qparams(x).dequantize(np.arange(low, high + 2)), params)
    op: QTable | QCurve
    if qparams(x).bits == 8:
        table = np.clip(np.rint(steps[:-1]), *params.limits).astype(params.dtype)
        op = QTable(table=table, bits=params.bits)
    else:
        op = fit_curve(
            steps, params, _test_points(qparams(x), q.ranges.get(name_of(root), qparams(x).range))
        )
    q.define(node.outputs[0], q.add(node, op, [x], params))


def _steps(function: Callable[[Array], Array], x: Array, params: QuantParams) -> Array:
    """The function in steps of the output. Beyond its domain, it keeps the value at the edge."""
    y = function(x).astype(np.float64)
    defined = ~np.isnan(y)
    if not defined.any():
        return np.full(len(x), params.zero_point)
    steps = np.clip(y[defined] / params.scale + params.zero_point, -1e6, 1e6)
    return np.asarray(np.interp(np.arange(len(x)), np.flatnonzero(defined), steps))


def _test_points(params: QuantParams, seen: Range) -> Array:
    """Where to check a curve: across the calibrated range, and at every integer near 0."""
    low, high = params.quantize(np.array(seen)).tolist()
    return np.union1d(
        np.linspace(low, high, 4096).astype(int), np.arange(-512, 512).clip(low, high)
    )


def fit_curve(steps: Array, params: QuantParams, test_points: Array) -> QCurve:
    """The coarsest curve that follows `steps` (from −32768 to 32768) at the `test_points`."""
    shift, wanted = (
        6 if params.bits == 8 else 0,
        np.clip(steps[test_points + 32768], *params.limits),
    )
    for precision in _PRECISIONS:
        entries = np.clip(np.rint(steps[QCurve.knots(precision) + 32768] * 2**shift), -32767, 32767)
        changes = np.flatnonzero(np.diff(entries))
        first, last = (changes[0], changes[-1] + 1) if changes.size else (0, 0)
        op = QCurve(
            table=entries[first : last + 1].astype(np.int16),
            precision=precision,
            origin=int(len(entries) // 2 - first),
            table_shift=shift,
            bits=params.bits,
        )
        if np.abs(op.run(test_points) - wanted).max() <= _TOLERANCE[params.bits]:
            break
    return op
