"""An Einsum of three or more operands, as Einsums of two.

The order is greedy. It first takes pairs that sum an axis away, and of those the pair that is
known earliest. So the passes of a routing that each say `einsum(c, u, w)` share one product of the
capsules `u` and the weights `w`, which is the form that capsule recognition knows.
"""

import itertools
import math
import string
from collections.abc import Sequence
from typing import NamedTuple

import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.ir.einsum import explicit_terms
from capsc.ir.graph import constant_of, shape_of


class _Factor(NamedTuple):
    value: ir.Value
    term: str
    depth: int
    """The position of the last node that it needs: −1 for a model input, −2 for a constant."""


def in_pairs(b: FoldingBuilder, operands: Sequence[ir.Value], equation: str) -> ir.Value:
    limits.check(len(operands), limits.TENSOR_RANK, f"Operands of '{b.label}'")
    terms, result = explicit_terms(equation, [len(shape_of(x)) for x in operands])
    positions = {node: index for index, node in enumerate(b.graph)}
    factors = [
        _Factor(x, term, positions[node] if (node := x.producer()) else -1 - _is_constant(x))
        for x, term in zip(operands, terms, strict=True)
    ]
    while len(factors) > 2:
        steps = []
        for first, second in itertools.combinations(range(len(factors)), 2):
            pair = sorted((factors[first], factors[second]), key=lambda f: _is_constant(f.value))
            others = [f for at, f in enumerate(factors) if at not in (first, second)]
            needed = result + "".join(f.term for f in others)
            kept = "".join(c for c in dict.fromkeys(pair[0].term + pair[1].term) if c in needed)
            steps.append((pair, kept, others))
        pair, kept, others = min(steps, key=lambda step: _priority(step[0], step[1]))
        factors = [*others, _Factor(_product(b, pair, kept), kept, max(f.depth for f in pair))]
    return _product(b, factors, result)


def _priority(pair: Sequence[_Factor], kept: str) -> tuple[bool, bool, int, int]:
    """Lower is sooner. Last come two constants whose product takes more flash than they do."""
    sizes: dict[str, int] = {}
    for factor in pair:
        for letter, size in zip(factor.term, shape_of(factor.value), strict=True):
            sizes[letter] = max(size, sizes.get(letter, 1))
    size = math.prod(sizes[letter] for letter in kept)
    stored = sum(math.prod(shape_of(factor.value)) for factor in pair)
    grows = all(_is_constant(factor.value) for factor in pair) and size > stored
    only_multiplies = (set(pair[0].term) & set(pair[1].term)) <= set(kept)
    return grows, only_multiplies, max(factor.depth for factor in pair), size


def _product(b: FoldingBuilder, pair: Sequence[_Factor], result: str) -> ir.Value:
    """Letters are renamed in order of use, so that equal products are spelled alike and shared."""
    used = "".join(dict.fromkeys(pair[0].term + pair[1].term))
    renaming = str.maketrans(used, string.ascii_letters[: len(used)])
    equation = f"{pair[0].term},{pair[1].term}->{result}".translate(renaming)
    return b("Einsum", pair[0].value, pair[1].value, equation=equation)


def _is_constant(value: ir.Value) -> bool:
    return constant_of(value) is not None
