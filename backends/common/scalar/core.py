"""What the generators know of a core, and how they weigh speed against code."""

from dataclasses import dataclass

from capsc.ir.plan import Layer

_BYTES_PER_CYCLE = 3.2
"""Of straight-line code, as gcc and clang build these kernels for either core."""
_CYCLES_PER_BYTE = 40
"""A matter of policy: code grows by a byte only to save so many cycles in an inference."""
_MODEL_CODE_BYTES, _MODEL_CODE_SHARE = 10 * 1024, 0.06
"""Policy again: the code of all of a model's convolutions, or its share of their weights."""
_LEAST_ALLOWANCE = 450
"""Enough for a tile of six sums. Below that, a little code costs much speed."""


@dataclass(frozen=True)
class Core:
    """Times are in cycles. An add, a shift or a mask takes 1."""

    registers: int
    """Those that a compiler may give to variables."""
    multiply_add: float
    """`sum += x * w`"""
    pair_multiply_add: float
    """`sum += (x * w) >> 16`"""
    load: float
    """One of a short run of loads."""
    branch: float
    """Comparing two registers, and going back to the top of a loop."""
    finish: float
    """Requantizing, clamping and storing a sum."""
    extracts_fields: bool
    """Whether one instruction takes a signed field out of a word. Weights are then loaded as words,
    for no more instructions than as bytes, and a quarter of the reads of flash."""
    needs_product_register: bool
    """Whether a product must wait in a register before it is added."""
    mask_registers: int
    """For the constants that unpack a pair of weights, where no instruction can hold them."""


def code_allowance(layer: Layer) -> float:
    """The bytes of code that a convolution may have: an equal share of its model's."""
    nodes = [node for node in layer.node.graph or () if node.op_type == layer.node.op_type]
    constants = (x.const_value for node in nodes for x in node.inputs if x is not None)
    weights = sum(each.nbytes for each in constants if each is not None)
    return max(_MODEL_CODE_BYTES, _MODEL_CODE_SHARE * weights) / max(len(nodes), 1)


def price(cycles: float, code_cycles: float, allowance: float) -> tuple[float, float]:
    """A key that ranks a layer's kernels: first by how far their code exceeds the allowance.

    `code_cycles` is the time to run each instruction once, by which the size of code is estimated.
    """
    code = _BYTES_PER_CYCLE * code_cycles
    return max(code - max(allowance, _LEAST_ALLOWANCE), 0), cycles + _CYCLES_PER_BYTE * code
