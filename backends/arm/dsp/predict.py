"""The predictions and logits of a block of input capsules: a `capsc_routing_predict_fn`.

As in a convolution, a weight halfword holds two rows of the matrix. Predictions fit 24 bits by
construction, so the upper row's top 16 bits are its int16 result, and one PKHTB packs both.
The words are [I][J][pair of rows][pair of columns].

A 4-bit weight is stored plus 8, so that a mask alone unpacks it, and two such words share one. The
sums then start from −8 times the sum of the input capsule, in place of 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from capsc.backends.arm.dsp.conv_filters import LOW_NIBBLES, pair_up
from capsc.backends.arm.thumb import Address, Function
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import describe, even_coupling, padded, record_bytes
from capsc.backends.emit.c_source import words
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting

_W, _RECORD, _V = "r0", "r1", "r2"
_LOW, _HIGH, _LOGIT, _LOW_HALF, _HIGH_HALF = "r9", "r10", "r11", "r12", "lr"
_FREE = ("r3", "r4", "r5", "r6", "r7", "r8")
BLOCK_FIELDS = ("inputs", "scales", "weights", "records", "agreement", "widened", "count")
"""Those of `capsc_routing_block`, in order."""
_UNROLLED_BYTES = 900
"""What is left of `LOOP_BYTES` for the matrices, after widening the capsule."""
_COLUMN_BYTES, _ROW_BYTES, _MATRIX_BYTES = {8: 15, 4: 19}, 18, 4
"""Bytes of code. A word of weights: a load, 2 SMLAD and an SXTB16, and with 4 bits a mask.
A pair of rows: SUB, PKHTB, a store, and a load and an SMLAD for the logit. A matrix: a store."""
_LARGEST_INPUT = {8: 96, 4: 80}
"""Beyond this size of input capsule, one pair of rows would outgrow the loop."""


def suits(op: QRouting) -> bool:
    return op.sizes.input_size <= _LARGEST_INPUT[op.weight_bits]


def pack_weights(op: QRouting) -> Array:
    _, _, size, input_size = op.sizes
    weights = op.weights + 8 if op.weight_bits == 4 else op.weights
    weights = np.pad(weights, [(0, 0), (0, 0), (0, 0), (0, input_size % 2)])
    weights = np.concatenate([weights, weights[:, :, : size % 2]], 2)
    packed = words(pair_up(weights[:, :, 0::2], weights[:, :, 1::2]))
    if op.weight_bits == 4:
        runs = packed.reshape(-1, Predict(op, evenly=False).run)
        runs = np.pad(runs, [(0, 0), (0, runs.shape[1] % 2)])
        packed = runs[:, 0::2] | runs[:, 1::2] << 4
    return packed.reshape(len(weights), -1)


@dataclass(frozen=True)
class Predict:
    op: QRouting
    evenly: bool
    """Whether it writes equal couplings in place of logits, as in a first pass."""
    dual_issue: bool = False

    @property
    def rows(self) -> int:
        """Pairs of rows in one matrix."""
        return padded(self.op.sizes.output_size) // 2

    @property
    def columns(self) -> int:
        """Pairs of columns in one matrix."""
        return padded(self.op.sizes.input_size) // 2

    @property
    def matrices_unrolled(self) -> int:
        """Matrices in one round of a loop that holds the input capsule in registers, or 0."""
        row_bytes = _COLUMN_BYTES[self.op.weight_bits] * self.columns + _ROW_BYTES
        fitting = _UNROLLED_BYTES // (self.rows * row_bytes + _MATRIX_BYTES)
        outputs = self.op.sizes.outputs
        divisors = [n for n in range(1, min(fitting, outputs) + 1) if outputs % n == 0]
        return max(divisors, default=0) if self.columns <= 4 else 0

    @property
    def is_4bit(self) -> bool:
        return self.op.weight_bits == 4

    @property
    def run(self) -> int:
        """Words of weights, once unpacked, in one round of the inner loop."""
        return self.columns * (self.matrices_unrolled * self.rows or 1)

    @property
    def run_bytes(self) -> int:
        return 4 * ((self.run + 1) // 2 if self.is_4bit else self.run)

    def _function(self) -> Function:
        second = "equal couplings" if self.evenly else "logits"
        return Function(
            "routing_predict_fn",
            f"Fills a block's records with predictions and {second}, for {describe(self.op)}.",
            ["the routing_block"],
            {
                _W: "the weights",
                _RECORD: "the current record",
                _V: "the input capsule while it is widened; then "
                + ("more weights" if self.evenly else "the agreement vector"),
                " ".join(_FREE): "operands, with the widened capsule in the last of these"
                if self.matrices_unrolled
                else "operands; r7 is a loop counter, and r8 points at the widened capsule",
                _LOW: "the capsule's scale; then the even row's sum",
                _HIGH: "-zero point * scale; then 256 times the odd row's sum plus the even row's",
                _LOGIT: "the coupling" if self.evenly else "the logit",
                f"{_LOW_HALF} {_HIGH_HALF}": "what those two sums start from, for rounding",
            },
        )

    def routine(self) -> Routine:
        f = self._function()
        f.comment("Copy the block's fields to the stack")
        for register, field in zip((*_FREE, _LOW), BLOCK_FIELDS, strict=True):
            f(f"ldr {register}, [r0, #{4 * BLOCK_FIELDS.index(field)}]")
        for register, field in zip((*_FREE, _LOW), BLOCK_FIELDS, strict=True):
            f(
                f"mov {_RECORD}, {register}"
                if field == "records"
                else f"str {register}, {f.slot(field)}"
            )
        f(f"ldr {_W}, {f.slot('weights')}")
        if not self.is_4bit:
            f.set(_LOW_HALF, 128)
            f.set(_HIGH_HALF, 128 * 257)

        f.comment("For each input capsule: centre, scale and widen it")
        capsule = f.place()
        if self.is_4bit:
            f.set(_LOW_HALF, 128)
        (self._widen_to_registers if self.matrices_unrolled else self._widen_to_scratch)(f)
        if self.is_4bit:
            f(f"add {_HIGH_HALF}, {_LOW_HALF}, {_LOW_HALF}, lsl #8")
        f.add(_LOW, _RECORD, self.op.sizes.outputs * record_bytes(self.op))
        f(f"str {_LOW}, {f.slot('records end')}", f"ldr {_V}, {f.slot('agreement')}")
        if len(self.op.weights) == 1:
            f(f"ldr {_W}, {f.slot('weights')}")
        if self.evenly:
            f.set(_LOGIT, even_coupling(self.op) << 16)
        f.comment("Multiply it by each output's matrix, two rows at a time")
        matrix = f.place()
        (self._unrolled_matrices if self.matrices_unrolled else self._looped_matrix)(f)
        if self.matrices_unrolled != self.op.sizes.outputs:
            f(f"ldr {_LOW}, {f.slot('records end')}", f"cmp {_RECORD}, {_LOW}", f"bne {matrix}b")
        f.count_down("count", _LOW, capsule)
        return f.routine()

    def _start_capsule(self, f: Function) -> None:
        """Its address goes in V, its scale in LOW, and −zero point · scale in HIGH."""
        f(f"ldr {_HIGH}, {f.slot('scales')}", f"ldr {_V}, {f.slot('inputs')}")
        f(f"ldrb {_LOW}, [{_HIGH}], #1", f"str {_HIGH}, {f.slot('scales')}")
        f.add(_HIGH, _V, self.op.sizes.input_size)
        f(f"str {_HIGH}, {f.slot('inputs')}")
        f.set(_HIGH, -self.op.input_zero_point)
        if self.op.input_zero_point:
            f(f"mul {_HIGH}, {_HIGH}, {_LOW}")

    def _widen_to_registers(self, f: Function) -> None:
        self._start_capsule(f)
        size = self.op.sizes.input_size
        for column, u in enumerate(_FREE[-self.columns :]):
            pair = list(zip((u, _FREE[0]), range(2 * column, size), strict=False))
            f.load(((register, (_V, k)) for register, k in pair), "ldrsb")
            for register, _ in pair:
                self._scale(f, register)
            if len(pair) == 2:
                f(f"pkhbt {u}, {u}, {_FREE[0]}, lsl #16")

    def _widen_to_scratch(self, f: Function) -> None:
        self._start_capsule(f)
        f(f"ldr r8, {f.slot('widened')}")
        f.set("r7", self.op.sizes.input_size - 1)
        again = f.place()
        f(f"ldrsb r3, [{_V}, r7]")
        self._scale(f, "r3")
        f("strh r3, [r8, r7, lsl #1]", "subs r7, r7, #1", f"bpl {again}b")

    def _scale(self, f: Function, u: str) -> None:
        f(f"mla {u}, {u}, {_LOW}, {_HIGH}")
        if self.is_4bit:
            f(f"sub {_LOW_HALF}, {_LOW_HALF}, {u}, lsl #3")

    def _stream(
        self, f: Function, addresses: Sequence[Address], spare: Sequence[str]
    ) -> Iterator[str]:
        """`Function.stream`, where addresses from W count words as they are once unpacked."""
        if not self.is_4bit:
            yield from f.stream(addresses, spare)
            return
        upper, *spare = spare
        mask = spare.pop() if self.matrices_unrolled and len(spare) > 2 else None
        if mask:
            f(f"mov {mask}, {LOW_NIBBLES}")
        stored = [(b, at // 2 if b == _W else at) for b, at in addresses if b != _W or at % 8 == 0]
        loaded = f.stream(stored, spare)
        for base, offset in addresses:
            if base == _W and offset % 8:
                yield upper
                continue
            value = next(loaded)
            if base == _W and mask:
                f(f"and {upper}, {mask}, {value}, lsr #4", f"and {value}, {value}, {mask}")
            elif base == _W:
                f(
                    f"lsr {upper}, {value}, #4",
                    *(f"and {r}, {r}, {LOW_NIBBLES}" for r in (value, upper)),
                )
            yield value

    def _unrolled_matrices(self, f: Function) -> None:
        u, count = _FREE[-self.columns :], self.matrices_unrolled * self.rows
        addresses: list[Address] = []
        for row in range(count):
            addresses += [(_W, 4 * (row * self.columns + column)) for column in range(self.columns)]
            addresses += [] if self.evenly else [(_V, 4 * row)]
        spare, packed = _FREE[: -self.columns] + (_V,) * self.evenly, _LOW
        if self.dual_issue and len(spare) > 3 and not self.is_4bit:
            packed, spare = spare[0], spare[1:]  # the next rows then start before it is stored
        values = self._stream(f, addresses, spare)
        for matrix in range(self.matrices_unrolled):
            record = matrix * record_bytes(self.op)
            for row in range(self.rows):
                for column in range(self.columns):
                    _multiply(f, next(values), u[column], column == 0)
                _pack_rows(f, record + 4 * row, packed)
                if not self.evenly:
                    v = next(values)
                    f(
                        f"smlad {_LOGIT}, {packed}, {v}, {_LOGIT}"
                        if row
                        else f"smuad {_LOGIT}, {packed}, {v}"
                    )
            f(f"str {_LOGIT}, [{_RECORD}, #{record + 4 * self.rows}]")
        f.add(_W, _W, self.run_bytes)
        f.add(_RECORD, _RECORD, self.matrices_unrolled * record_bytes(self.op))
        f.add(_V, _V, 0 if self.evenly else 4 * count)

    def _looped_matrix(self, f: Function) -> None:
        """r8 points at the widened input, and r7 counts pairs of rows.

        A batch of loads is always two columns, so a weight never loses its register to its input.
        """
        f.set("r7", self.rows)
        if not self.evenly:
            f.set(_LOGIT, 0)
        again = f.place()
        addresses = [(base, 4 * column) for column in range(self.columns) for base in (_W, "r8")]
        values = self._stream(f, addresses + ([] if self.evenly else [(_V, 0)]), _FREE[:4])
        for column in range(self.columns):
            _multiply(f, next(values), next(values), column == 0)
        _pack_rows(f, 0)
        if not self.evenly:
            f(f"smlad {_LOGIT}, {_LOW}, {next(values)}, {_LOGIT}", f"add {_V}, {_V}, #4")
        f.add(_W, _W, self.run_bytes)
        f(f"add {_RECORD}, {_RECORD}, #4", "subs r7, r7, #1", f"bne {again}b")
        f(f"str {_LOGIT}, [{_RECORD}], #4")


def _multiply(f: Function, w: str, u: str, first: bool) -> None:
    f(f"smlad {_HIGH}, {w}, {u}, {_HIGH_HALF if first else _HIGH}", f"sxtb16 {w}, {w}")
    f(f"smlad {_LOW}, {w}, {u}, {_LOW_HALF if first else _LOW}")


def _pack_rows(f: Function, offset: int, packed: str = _LOW) -> None:
    f(f"sub {_HIGH}, {_HIGH}, {_LOW}", f"pkhtb {packed}, {_HIGH}, {_LOW}, asr #8")
    f(f"str {packed}, [{_RECORD}, #{offset}]")
