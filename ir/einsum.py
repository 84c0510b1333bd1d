"""Einsum equations."""

import string
from collections.abc import Sequence


def explicit_terms(equation: str, ranks: Sequence[int]) -> tuple[list[str], str]:
    """The terms of the operands and of the result, with a letter for every axis."""
    left, arrow, right = equation.replace(" ", "").partition("->")
    if not arrow:
        right = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    terms = left.split(",")
    hidden = [rank - len(t.replace("...", "")) for t, rank in zip(terms, ranks, strict=True)]
    spare = "".join(c for c in string.ascii_letters if c not in equation)[: max(hidden)]
    terms = [t.replace("...", spare[len(spare) - n :]) for t, n in zip(terms, hidden, strict=True)]
    return terms, right.replace("...", spare)
