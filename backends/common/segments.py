"""Summing products of int16 inputs and int8 weights exactly, with 32-bit accumulators."""

_LARGEST_PRODUCT = 32768 * 128


def longest_segment(drop: int) -> int:
    """How many products can be added to a sum below 2^drop, and stay within int32."""
    return ((1 << 31) - (1 << drop)) // _LARGEST_PRODUCT
