"""The predictions and logits of routing. `Digits` explains the arithmetic.

Pairs of rows of weights are interleaved, so that each factor is fetched once for both.
"""

from collections.abc import Sequence

from capsc.backends.arm.v6m.thumb1 import HIGH, Function
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import even_coupling, padded, record_bytes
from capsc.backends.portable.specialized.predict import digits_of, predict_purpose, unrolled_rows
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import PREDICTION_SHIFT

_WEIGHTS, _RECORD, _FACTOR, _TERM = "r0", "r1", "r2", "r3"
_WORDS, _SUMS = ("r4", "r5"), ("r6", "r7")
_AGREEMENT, _LOGIT = "r12", "lr"
_BLOCK_FIELDS = ("inputs", "scales", "weights", "records", "agreement", "widened", "count")
"""The first words of a `capsc_routing_block`."""


class Predict:
    """Writes a `capsc_routing_predict_fn`. If `is_even`, it gives couplings in place of logits."""

    def __init__(self, op: QRouting, is_even: bool) -> None:
        self.op, self.is_even, self.digits = op, is_even, digits_of(op)
        spare = HIGH if is_even else HIGH[:4]
        self.f = f = Function(
            "routing_predict_fn",
            predict_purpose(op, is_even),
            ["the capsc_routing_block"],
            {
                _WEIGHTS: "the weights, advancing",
                _RECORD: "the records, advancing",
                _FACTOR: "a factor; then a pair of values of V",
                _TERM: "a product",
                " ".join(_WORDS): "a word of weights from each of two rows",
                " ".join(_SUMS): "the sums of those rows",
                " ".join(spare): "the first factors; then the start of a sum, if there is room",
            }
            | ({} if is_even else {_AGREEMENT: "V, advancing", _LOGIT: "the logit"}),
        )
        names = [*(f"factor {k}" for k in range(op.sizes.input_size)), "start"]
        homes = [*spare, *(f.slot(name) for name in names[len(spare) :])]
        *self.factors, self.start = homes[: len(names)]

    def routine(self) -> Routine:
        f, op = self.f, self.op
        f.read_header(_BLOCK_FIELDS, "r0", ["r1", "r2", "r3", "r4"])
        f(f"ldr {_RECORD}, {f.slot('records')}", f"ldr {_WEIGHTS}, {f.slot('weights')}")
        with f.counted("count", _FACTOR):
            self._prepare_factors()
            f.set(_FACTOR, op.sizes.outputs * record_bytes(op))
            f(f"add {_FACTOR}, {_RECORD}", f"str {_FACTOR}, {f.slot('records end')}")
            if len(op.weights) == 1:
                f(f"ldr {_WEIGHTS}, {f.slot('weights')}")
            if not self.is_even:
                f(f"ldr {_FACTOR}, {f.slot('agreement')}", f"mov {_AGREEMENT}, {_FACTOR}")
            with f.loop():
                self._record()
                f(f"ldr {_FACTOR}, {f.slot('records end')}", f"cmp {_RECORD}, {_FACTOR}")
        return f.routine()

    def _prepare_factors(self) -> None:
        f, digits, zero_point = self.f, self.digits, self.op.input_zero_point
        (inputs, scale), (value, total) = _WORDS, _SUMS
        f.comment("Scale the input capsule, and take the differences that are its factors")
        f(f"ldr {inputs}, {f.slot('scales')}", f"ldrb {scale}, [{inputs}]", f"adds {inputs}, #1")
        f(f"str {inputs}, {f.slot('scales')}", f"ldr {inputs}, {f.slot('inputs')}")
        f.set(total, 0)
        for word in digits.words:
            for k in word:
                if k != word[0]:
                    f(f"lsls {_TERM}, {value}, #{digits.bits}")
                f(f"ldrb {value}, [{inputs}, #{k}]", f"sxtb {value}, {value}")
                f.advance(value, -zero_point, _FACTOR)
                f(f"muls {value}, {scale}", f"subs {total}, {total}, {value}")
                if k != word[0]:
                    f(f"subs {_TERM}, {value}, {_TERM}")
                f.put(value if k == word[0] else _TERM, self.factors[k])
        f(f"adds {inputs}, #{digits.columns}", f"str {inputs}, {f.slot('inputs')}")
        f.comment("Each sum starts at a half, less the share of the weights' offset")
        f(f"lsls {total}, {total}, #{digits.bits - 1}")
        f(f"adds {total}, #{1 << PREDICTION_SHIFT - 1}")
        f.put(total, self.start)

    def _record(self) -> None:
        f, (rounds, rows, rest) = self.f, unrolled_rows(self.op)
        f.comment("Predict one output capsule")
        if rounds:
            if not self.is_even:
                f.put_number(0, _LOGIT, _FACTOR)
            f.put_number(rounds, f.slot("rounds"), _FACTOR)
            with f.counted("rounds", _FACTOR):
                self._rows(rows, starts_logit=False)
                f.advance(_RECORD, 2 * rows, _FACTOR)
        self._rows(rest, starts_logit=not rounds)
        if self.is_even:
            f.set(_FACTOR, even_coupling(self.op) << 16)
        else:
            f.get(_FACTOR, _LOGIT)
        f(f"str {_FACTOR}, [{_RECORD}, #{2 * padded(rest)}]")
        f.advance(_RECORD, 2 * padded(rest) + 4, _FACTOR)

    def _rows(self, count: int, starts_logit: bool) -> None:
        """So many values of a prediction, at the start of `_RECORD`. Advances V past them."""
        f = self.f
        for d in range(0, count, 2):
            sums = _SUMS[: count - d]
            self._multiply(sums)
            start = self.start
            if start not in HIGH:
                f.get(start := _FACTOR, self.start)
            for row, total in enumerate(sums, d):
                f(f"add {total}, {start}", f"asrs {total}, {total}, #{PREDICTION_SHIFT}")
                f(f"strh {total}, [{_RECORD}, #{2 * row}]")
            if not self.is_even:
                self._add_to_logit(sums, d, starts_logit and d == 0)
        if not self.is_even:
            f.advance(_AGREEMENT, 2 * padded(count), _FACTOR)

    def _multiply(self, sums: Sequence[str]) -> None:
        """The dot products of one or two rows. Each word's lowest digit goes last, in place."""
        f, words = self.f, _WORDS[: len(sums)]
        for number, columns in enumerate(self.digits.words):
            self._load(words)
            for place, k in reversed(list(enumerate(columns))):
                f.get(_FACTOR, self.factors[k])
                is_first = number == 0 and k == columns[-1]
                for word, total in zip(words, sums, strict=True):
                    term = total if is_first else _TERM if place else word
                    if place:
                        f(f"lsrs {term}, {word}, #{self.digits.bits * place}")
                    elif is_first:
                        f(f"movs {term}, {word}")
                    f(f"muls {term}, {_FACTOR}", *[f"add {total}, {term}"] * (not is_first))

    def _load(self, words: Sequence[str]) -> None:
        f, size = self.f, self.digits.word_bytes
        if size == 4:
            f(f"ldm {_WEIGHTS}!, {{{', '.join(words)}}}")
            return
        load = "ldrh" if size == 2 else "ldrb"
        f(*(f"{load} {word}, [{_WEIGHTS}, #{n * size}]" for n, word in enumerate(words)))
        f(f"adds {_WEIGHTS}, #{len(words) * size}")

    def _add_to_logit(self, predictions: Sequence[str], first: int, starts_logit: bool) -> None:
        f = self.f
        f(f"mov {_FACTOR}, {_AGREEMENT}", f"ldr {_FACTOR}, [{_FACTOR}, #{2 * first}]")
        f(f"sxth {_TERM}, {_FACTOR}", f"muls {_TERM}, {predictions[0]}")
        f(f"{'mov' if starts_logit else 'add'} {_LOGIT}, {_TERM}")
        for second in predictions[1:]:
            f(f"asrs {_FACTOR}, {_FACTOR}, #16", f"muls {_FACTOR}, {second}")
            f(f"add {_LOGIT}, {_FACTOR}")
