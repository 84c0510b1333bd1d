"""Filling the im2col buffer."""

import numpy as np

from capsc.backends.common.im2col import Im2col
from capsc.backends.common.scalar.core import Core
from capsc.backends.common.scalar.source import (
    CFunction,
    Lines,
    block,
    function,
    pinned,
    repeated,
    value_type,
)
from capsc.ir.graph import Array

_UNROLL = 4
"""Loads in one round of the loop over a pixel's channels."""


def _load_bytes(im2col: Im2col) -> int:
    """The widest load that is aligned in every pixel and every cell."""
    size = im2col.inputs * im2col.input_bytes
    if im2col.widens:
        return 4 if size % 4 == 0 else 1
    return next(each for each in (4, 2, 1) if size % each == 0)


def channel_order(im2col: Im2col) -> Array:
    """The input channel at each place of a cell. Widening a word pairs its bytes 0, 2 and 1, 3."""
    channels = np.arange(im2col.inputs)
    is_by_words = im2col.widens and _load_bytes(im2col) == 4
    return channels.reshape(-1, 4)[:, [0, 2, 1, 3]].ravel() if is_by_words else channels


def pack_cycles(core: Core, im2col: Im2col) -> float:
    """For one pixel. Widening a word takes a flip, a shift, two masks, two adds and two stores."""
    size = _load_bytes(im2col)
    loads = im2col.inputs * im2col.input_bytes // size
    each = core.load + (1 if not im2col.widens else 8 if size == 4 else 2)
    return loads * each + (core.branch + 2) * (1 + loads // _UNROLL * (loads >= 2 * _UNROLL))


def pack(im2col: Im2col) -> CFunction:
    size = _load_bytes(im2col)
    loads, source = im2col.inputs * im2col.input_bytes // size, value_type(8 * size)
    target = "capsc_i16" if im2col.widens and size == 1 else source
    stores = 2 if im2col.widens and size == 4 else 1
    rounds = loads // _UNROLL * (loads >= 2 * _UNROLL)
    steps = {"from": _UNROLL, "to": _UNROLL * stores}
    pixel = [
        f"const {source} *from = (const {source} *)pixels;",
        f"{target} *to = ({target} *)cell;",
        *repeated(rounds, _moves(im2col, _UNROLL), steps, source),
        *_moves(im2col, loads - rounds * _UNROLL),
        f"pixels += step; cell += {im2col.column_bytes};",
        *pinned(["pixels", "cell"]),
    ]
    body = [
        "int8_t *cell = im2col;",
        *_pair_variables(im2col),
        *block("do", pixel, "while (--count);"),
    ]
    form = ", as the pairs that capsc_pair_product takes" * im2col.widens
    purpose = f"Packs pixels of {im2col.inputs} channels into the im2col buffer{form}."
    return function("conv_pack_fn", purpose, body)


def _pair_variables(im2col: Im2col) -> Lines:
    """With an odd number of channels, every other cell starts in the middle of a pair."""
    if not im2col.widens:
        return []
    if _load_bytes(im2col) == 4:
        return ["uint32_t flipped;"]
    offsets = ["const int32_t even = (uintptr_t)im2col & 2 ? 0 : CAPSC_PAIR_OFFSET;"]
    return offsets + ["const int32_t odd = CAPSC_PAIR_OFFSET - even;"] * (im2col.inputs > 1)


def _moves(im2col: Im2col, loads: int) -> Lines:
    if not im2col.widens:
        return [f"to[{n}] = from[{n}];" for n in range(loads)]
    if _load_bytes(im2col) == 1:
        return [f"to[{n}] = (int16_t)(from[{n}] + {('even', 'odd')[n % 2]});" for n in range(loads)]
    return [
        line
        for n in range(loads)
        for line in (
            f"flipped = (uint32_t)from[{n}] ^ 0x80808080u;",
            f"to[{2 * n}] = (int32_t)capsc_input_pair(flipped);",
            f"to[{2 * n + 1}] = (int32_t)capsc_input_pair(flipped >> 8);",
        )
    ]
