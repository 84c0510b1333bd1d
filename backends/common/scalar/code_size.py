"""Weighing speed against code, which is generated anew for each size of layer."""

import math
from collections import Counter
from collections.abc import Hashable

import onnx_ir as ir

from capsc.backends.common.scalar.core import Core
from capsc.ir.graph import shape_of
from capsc.ir.plan import Layer

_FUNCTION_BYTES = 110
"""Saving and restoring registers, and the outer loops."""
_CYCLES_PER_BYTE = 40
"""A matter of policy: code grows by a byte only to save so many cycles in an inference."""
_MODEL_BYTES, _MODEL_SHARE = 10 * 1024, 0.06
"""Policy again: the code of a model's convolutions is within the larger of these. The share is of
their weights."""
_LEAST_BYTES = 500
"""Enough for a tile of six sums. A smaller one is hardly faster than the portable kernel."""
_OUTPUT_MACS = 6
"""Starting and finishing a sum take as long as so many MACs."""


def price(
    core: Core, cycles: float, code_cycles: float, allowance: float = math.inf
) -> tuple[float, float]:
    """A key that ranks a layer's kernels: first by how far their code exceeds the allowance.

    `code_cycles` is the time to run each instruction once, by which the size of code is estimated.
    """
    code = _FUNCTION_BYTES + core.bytes_per_cycle * code_cycles
    return max(code - allowance, 0), cycles + _CYCLES_PER_BYTE * code


def code_allowance(layer: Layer) -> float:
    """The bytes of code that a convolution may have, or 0 if it must share the portable kernel.

    The busiest layers get the least that is of use, for as long as it lasts. What is left goes to
    them by the square root of their work, since each further byte buys a smaller gain.
    """
    work: Counter[Hashable] = Counter()
    weight_bytes = 0
    for node in layer.node.graph or [layer.node]:
        if node.op_type == layer.node.op_type:
            weights = _weights(node)
            depth = weights.size // weights.shape.numpy()[0]
            work[_likeness(node)] += math.prod(shape_of(node.outputs[0])) * (depth + _OUTPUT_MACS)
            weight_bytes += weights.nbytes
    total = max(_MODEL_BYTES, _MODEL_SHARE * weight_bytes)
    shares = {kind: math.sqrt(n) for kind, n in work.most_common(int(total // _LEAST_BYTES))}
    if (kind := _likeness(layer.node)) not in shares:
        return 0
    return _LEAST_BYTES + (total - _LEAST_BYTES * len(shares)) * shares[kind] / sum(shares.values())


def _weights(node: ir.Node) -> ir.TensorProtocol:
    constants = (x.const_value for x in node.inputs if x is not None)
    return next(each for each in constants if each is not None and len(each.shape) == 4)


def _likeness(node: ir.Node) -> Hashable:
    """Equal for layers that can share their code."""
    attributes = node.attributes
    constants = [attributes.get_int(name, 0) for name in ("zero_point", "low", "high", "shift")]
    strides = attributes.get_ints("strides", ())
    return _weights(node).shape.numpy(), shape_of(node.outputs[0])[2], *strides, *constants
