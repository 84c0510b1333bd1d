"""What the generators know of a core."""

from dataclasses import dataclass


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
    bytes_per_cycle: float
    """Of straight-line code in these kernels, measured from gcc's and clang's."""
    extracts_fields: bool
    """Whether one instruction takes a signed field out of a word. Weights are then loaded as words,
    for no more instructions than as bytes, and a quarter of the reads of flash."""
    needs_product_register: bool
    """Whether a product must wait in a register before it is added."""
    mask_registers: int
    """For the constants that unpack a pair of weights, where no instruction can hold them."""
