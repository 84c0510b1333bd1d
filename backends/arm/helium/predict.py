"""Routing's predictions and logits, for four input capsules at a time.

Each prediction is one dot product of a row of weights with a widened input capsule. Rows are not
padded: a load runs on into the next row, and meets zeros in the widened capsule. Two rows of up to
four weights share a load.
"""

import numpy as np

from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.arm.helium.block import Block
from capsc.backends.arm.helium.tiles import nibbles
from capsc.backends.common.routine import Routine
from capsc.ir.graph import Array

LARGEST_INPUT = 96
_WEIGHTS, _WIDENED, _PREDICTIONS, _LOGITS, _AGREEMENT = "r1", "r9", "r3", "r11", "r5"
_DOTS = ("r4", "r6", "r8", "r10")
_LOOP_INSTRUCTIONS = 200
"""At 4 bytes each, these keep the unrolled rows within `LOOP_BYTES`."""
_ROW_INSTRUCTIONS, _VECTOR_INSTRUCTIONS = 12, 12
"""At most, for a row: to gather, round, store and add to the logits; and for each vector of the
row, two loads and a multiply for each of four capsules."""
_ROW_CYCLES, _VECTOR_CYCLES = 3, 2
"""For a row of one capsule: a quarter of six instructions of 2 cycles; one VMLADAV."""


class Predictions:
    def __init__(self, block: Block) -> None:
        self.block, self.op = block, block.op
        self.inputs, self.outputs, self.size, self.input_size = block.op.sizes
        self.shared = len(self.op.weights) == 1
        self.is_4bit = self.op.weight_bits == 4 and not self.shared
        self.together = 4 if self.shared else 2 if self.input_size <= 4 else 1
        """The input capsules that one load of weights serves."""

    @property
    def block_weight_bytes(self) -> int:
        whole = self.block.length * self.op.weights[0].size
        return 0 if self.shared else whole // 2 if self.is_4bit else whole

    def cycles(self) -> float:
        """The estimated cycles for one pair of capsules."""
        return self.size * (_ROW_CYCLES + _VECTOR_CYCLES * self.block.vectors)

    def pack_weights(self) -> Array:
        """[fours of inputs][J][size][vector of a row][capsule][8 or fewer weights]"""
        weights = self.op.weights
        if not self.shared:
            weights = np.pad(weights, [(0, -self.inputs % 4), (0, 0), (0, 0), (0, 0)])
        rows = weights.reshape(-1, min(len(weights), 4), self.outputs * self.size, self.input_size)
        rows = rows.swapaxes(1, 2)
        if self.is_4bit:
            pairs = rows.reshape(*rows.shape[:2], -1, 2, self.together, self.input_size)
            rows = nibbles(pairs[:, :, :, 0], pairs[:, :, :, 1])
        parts = [rows[..., at : at + 8] for at in range(0, self.input_size, 8)]
        stream = np.concatenate([part.reshape(*rows.shape[:2], -1) for part in parts], axis=2)
        return np.pad(stream.ravel(), (0, 8))

    def widen(self) -> Routine:
        """Each capsule becomes (u − zero point) · scale, in whole vectors that end in zeros."""
        f = self.block.function(
            "Widens int8 input capsules to int16, as (u - zero point) * scale",
            {
                "r0": "the widened capsules",
                "r1": "the scales",
                "r2 lr": "the number of capsules, and those left",
                "r3": "the input capsules",
                "r4": "the input zero point",
                "r12": "this capsule's scale",
                "q0 q1": "a whole vector, and a last one that ends in zeros",
            },
            constants="the uint8 scales",
            at="the offset of the input capsules in the arena",
        )
        last = (self.input_size - 1) % 8 + 1
        f("add r3, r3, r0")
        self.block.point(f, r0="widened")
        if last < 8:
            f.mask(last, 16, "r12")
            f("vmov.i16 q1, #0")
        if self.op.input_zero_point:
            f.set("r4", self.op.input_zero_point)
        with f.loop("r2"):
            f("ldrb r12, [r1], #1")
            for at in range(0, self.input_size, 8):
                lanes = min(8, self.input_size - at)
                q, t = ("q0", "") if lanes == 8 else ("q1", "t")
                body = [f"vldrb{t}.s16 {q}, [r3], #{lanes}", f"vmul{t}.i16 {q}, {q}, r12"]
                body[1:1] = [f"vsub{t}.i16 {q}, {q}, r4"] * bool(self.op.input_zero_point)
                f(*[f"vps{'t' * len(body)}"] * bool(t), *body, f"vstrh.16 {q}, [r0], #16")
        return f.routine()

    def routine(self, with_logits: bool) -> Routine:
        length = self.block.length
        f = self.block.function(
            "Computes the predictions" + " and the logits" * with_logits,
            {
                f"r0 {_AGREEMENT}": "the agreement vectors, and the place in them",
                _WEIGHTS: "the weights",
                "r2": "rounds of 4 input capsules left",
                _PREDICTIONS: "the predictions",
                " ".join(_DOTS): "one row's dot product with each of the 4 capsules",
                "r7": "a value of the agreement vector",
                _WIDENED: "the widened capsules",
                _LOGITS: "the logits",
                "r12 lr": "outputs left, or (lr) rounds left in a tall matrix",
                "q0-q3": "the 4 capsules",
                "q4 q5": "weights",
                "q6": "4 predictions",
                "q7": "4 logits",
            },
            constants="the block's weights",
        )
        self.block.point(f, **{_WIDENED: "widened", _PREDICTIONS: "predictions", _LOGITS: "logits"})
        self.block.point(f, r0="agreement")
        f("add r2, r2, #3", "lsr r2, r2, #2")
        row_instructions = _ROW_INSTRUCTIONS + _VECTOR_INSTRUCTIONS * self.block.vectors
        most = max(_LOOP_INSTRUCTIONS // row_instructions, 1)
        f.comment("Four input capsules at a time")
        with f.loop("r2", "r2"):
            for capsule in range(4 if self.block.vectors == 1 else 0):
                lane = self.input_size * (capsule % 2) * (self.together == 2)
                f(f"vldrh.u16 q{capsule}, [{_WIDENED}, #{16 * capsule - 2 * lane}]")
            f(*[f"mov {_AGREEMENT}, r0"] * with_logits)
            f.comment("Multiply them by each output's matrices, a row at a time")
            with f.loop(self.outputs, "lr" if self.size <= most else "r12"):
                f(*["vmov.i32 q7, #0"] * with_logits)
                f.repeat(self.size, lambda count: self._rows(f, count, with_logits), most)
                if with_logits:
                    f.move("vstrw.32", "q7", _LOGITS, 4 * length)
                    f.add(_AGREEMENT, _AGREEMENT, 2 * (self.size % 2))
            f.add(_WIDENED, _WIDENED, 64 * self.block.vectors)
            f.add(_PREDICTIONS, _PREDICTIONS, 8 - 2 * length * self.outputs * self.size)
            f.add(_LOGITS, _LOGITS, (16 - 4 * length * self.outputs) * with_logits)
            f.add(_WEIGHTS, _WEIGHTS, -self.op.weights.size * self.shared)
        return f.routine()

    def _rows(self, f: VectorFunction, count: int, with_logits: bool) -> None:
        """What follows one row's dot products is spread among those of the next."""

        def finish() -> None:
            f(*[f"ldrsh r7, [{_AGREEMENT}], #2"] * with_logits, "vrshr.s32 q6, q6, #8")
            f.move("vstrh.32", "q6", _PREDICTIONS, 2 * self.block.length)
            f(*["vmla.s32 q7, q6, r7"] * with_logits)

        waiting: list[str] = []
        for _ in range(count):
            f.interleave(f.aside(lambda: self._dots(f)), waiting)
            f.gather("q6", _DOTS)
            waiting = f.aside(finish)
        f.interleave(waiting)

    def _dots(self, f: VectorFunction) -> None:
        for vector in range(self.block.vectors):
            lanes = min(8, self.input_size - 8 * vector)
            step = lanes * (2 if self.together == 2 else 1)
            for capsule, dot in enumerate(_DOTS):
                load, within = divmod(capsule, self.together)
                weights = f"q{4 + load % 2}"
                if within == 0 and not self.is_4bit:
                    f.move("vldrb.s16", weights, _WEIGHTS, step)
                elif within == 0 and load % 2 == 0:
                    f.move("vldrb.s16", "q5", _WEIGHTS, step)
                    f.split_nibbles("q4", "q5", 16)
                if self.block.vectors > 1:
                    self._load_widened(f, capsule, vector)
                f(f"vmladav{'a' * (vector > 0)}.s16 {dot}, {weights}, q{capsule}")

    def _load_widened(self, f: VectorFunction, capsule: int, vector: int) -> None:
        """Walks through the four capsules, and back to the first after the last."""
        vectors = self.block.vectors
        step = vectors if capsule < 3 else (vector + 1) % vectors - vector - 3 * vectors
        f.move("vldrh.u16", f"q{capsule}", _WIDENED, 16 * step)
