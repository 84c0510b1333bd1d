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
_TOLERANCE = {8: 0.6, 16: 4}
"""In steps of the output, rounding included."""


def tabulate(chains: Chains, q: Quantizer, node: ir.Node) -> None:
    if not chains.is_end(node):
        return
    root, function = chains.roots[node], chains.function(node)
    x, on = q.integer(root), q.choose_qparams(node.outputs[0])
    low, high = qparams(x).limits
    steps = _steps(function, qparams(x).dequantize(np.arange(low, high + 2)), on)
    op: QTable | QCurve
    if qparams(x).bits == 8:
        table = np.clip(np.rint(steps[:-1]), *on.limits).astype(on.dtype)
        op = QTable(table=table, bits=on.bits)
    else:
        op = fit_curve(steps, on, _usual(qparams(x), q.ranges.get(name_of(root), qparams(x).range)))
    q.define(node.outputs[0], q.add(node, op, [x], on))


def _steps(function: Callable[[Array], Array], x: Array, on: QuantParams) -> Array:
    """The function in steps of the output. Beyond its domain, it keeps the value at the edge."""
    y = function(x).astype(np.float64)
    defined = ~np.isnan(y)
    if not defined.any():
        return np.full(len(x), on.zero_point)
    steps = np.clip(y[defined] / on.scale + on.zero_point, -1e6, 1e6)
    return np.asarray(np.interp(np.arange(len(x)), np.flatnonzero(defined), steps))


def _usual(on: QuantParams, seen: Range) -> Array:
    """The integers within the calibrated range, or a sample that is dense near 0."""
    low, high = on.quantize(np.array(seen)).tolist()
    return np.union1d(
        np.linspace(low, high, 4096).astype(int), np.arange(-512, 512).clip(low, high)
    )


def fit_curve(steps: Array, on: QuantParams, usual: Array) -> QCurve:
    """The coarsest curve that follows `steps` (from −32768 to 32768) at the `usual` inputs."""
    shift, wanted = 6 if on.bits == 8 else 0, np.clip(steps[usual + 32768], *on.limits)
    for precision in _PRECISIONS:
        entries = np.clip(np.rint(steps[QCurve.knots(precision) + 32768] * 2**shift), -32767, 32767)
        changes = np.flatnonzero(np.diff(entries))
        first, last = (changes[0], changes[-1] + 1) if changes.size else (0, 0)
        op = QCurve(
            table=entries[first : last + 1].astype(np.int16),
            precision=precision,
            origin=int(len(entries) // 2 - first),
            table_shift=shift,
            bits=on.bits,
        )
        if np.abs(op.run(usual) - wanted).max() <= _TOLERANCE[on.bits]:
            break
    return op
