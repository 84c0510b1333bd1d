"""The two `capsc_cl_route_fn` of a routing layer, in assembly, for the usual kinds and sizes.

For each input capsule of its share, a core keeps one pair for each output capsule j. A pair is a
word that holds the logit and later its exponential, and then the int16 prediction. After the last
pair comes one more word: the reciprocal of the exponentials' total.
"""

from collections.abc import Iterator

from capsc.backends.riscv.pulp.assembly import Routine
from capsc.backends.riscv.pulp.memory import ceil_div
from capsc.ir.arithmetic import EXP_TABLE
from capsc.ir.ops import QRouting

_HELD = 8
"""How many words of weights, or sums, are in registers at a time."""
_MOST_INPUT_WORDS = 4
"""An input capsule stays in registers."""
_MOST_WORDS = 128
"""The words of one pair's weights. They are unrolled, and the instruction cache is small."""


def supports(op: QRouting) -> bool:
    """Whether these routines can run the layer. capsc_cl_predict.h runs any other."""
    words = ceil_div(op.sizes.input_size, 4)
    is_plain = op.prior is None and op.offset is None and op.input_zero_point == 0
    is_small = words <= _MOST_INPUT_WORDS and op.sizes.output_size * words <= _MOST_WORDS
    return is_plain and is_small and op.softmax_over == "outputs" and op.coupling != "sigmoid"


def add_up(op: QRouting, record_bytes: int) -> str:
    """The routine for CAPSC_CL_ADD_UP."""
    task = "Routing with equal couplings: adds the predictions of some input capsules to the sums."
    return _Writer(op, record_bytes, task).add_up()


def couple(op: QRouting, record_bytes: int) -> str:
    """The routine for CAPSC_CL_COUPLE."""
    task = (
        "Routing by agreement: predicts from some input capsules, takes the softmax of their "
        "logits over the outputs, and adds coupling times prediction to the sums."
    )
    return _Writer(op, record_bytes, task).couple()


def _parts(size: int, longest: int) -> list[range]:
    return [range(at, min(at + longest, size)) for at in range(0, size, longest)]


class _Writer:
    def __init__(self, op: QRouting, record_bytes: int, task: str) -> None:
        inputs, self.outputs, self.output_size, self.input_size = op.sizes
        self.words, self.is_shared = ceil_div(self.input_size, 4), len(op.weights) < inputs
        self.op, self.record_bytes = op, record_bytes
        self.pair_bytes = 4 + 4 * ceil_div(self.output_size, 2)
        sizes = (
            f"Input capsules have {self.input_size} values, and there are {self.outputs} output "
            f"capsules of {self.output_size}. Weights have {op.weight_bits} bits."
        )
        self.code = code = Routine(
            f"{task} {sizes}",
            [
                "inputs: int8 capsules",
                f"records: each capsule's scale{'' if self.is_shared else ' and weights'}",
                "count: input capsules, from 1 to 16",
                f"table: the exponentials{', and then the weights' if self.is_shared else ''}",
                "agreement: V, int16 for each output value",
                "pairs: scratch for logits and predictions",
                "sums: int64 for each output value",
            ],
        )
        self.inputs, self.records, self.count, self.table, self.agreement, self.pairs, self.sums = (
            code.arguments
        )
        self.u = code.registers(self.words, "the input capsule")
        self.held = code.registers(
            _HELD, "weights and their dot products, unless a step names them"
        )

    def add_up(self) -> str:
        """Each product must be rounded by itself, to a multiple of 256. So a total's low byte is
        set to 128 before each is added, and whatever is left there afterwards is dropped."""
        code, (matrix, first_matrix) = self.code, (self.agreement, self.pairs)
        u, record = code.register("the next input capsule"), code.register("its record")
        scale, half = code.register("its scale"), code.register("128, for rounding")
        stride = code.register("the bytes of a record")
        skip = code.register("the step from the last word of these weights to the next capsule's")
        count = min(
            self.output_size, (7 - self.words) // 2 * 2
        )  # an even number of those that are left
        totals = code.registers(count, "the totals of some output values, times 256")
        code.step("Add up", weights=matrix, first_weights=first_matrix, outputs_left=self.table)
        code.constant(half, 128)
        code.constant(stride, self.record_bytes)
        self._first_matrix(first_matrix)
        for part in self._each_output(self.table, len(totals) + len(totals) % 2):
            size = 4 * self._stored_words(len(part))
            code.constant(skip, (0 if self.is_shared else self.record_bytes) + 4 - size)
            code.emit(
                f"mv {u}, {self.inputs}",
                f"mv {record}, {self.records}",
                f"mv {matrix}, {first_matrix}",
            )
            code.emit(*(f"mv {each}, {half}" for each in totals[: len(part)]))
            with code.loop(0, self.count):
                self._read_input(u)
                code.load(scale, record, stride)
                for batch in self._batches(len(part)):
                    products = self._dots(
                        matrix, len(batch), skip if batch.stop == len(part) else 4
                    )
                    for d, product in zip(batch, products, strict=True):
                        code.xpulp("p.mac", totals[d], product, scale)
                        code.set_low_byte(totals[d], half)
            code.emit(*(f"srai {each}, {each}, 8" for each in totals[: len(part)]))
            self._flush(totals[: len(part)], self.held[:3])
            code.emit(f"addi {first_matrix}, {first_matrix}, {size}")
        return code.text()

    def couple(self) -> str:
        code = self.code
        spare = code.registers(9, "temporaries, named at each step")
        pair, peak, outputs, last, *others = spare
        code.step("For each input capsule", pair=pair, peak=peak, outputs=outputs, last_entry=last)
        code.emit(f"mv {pair}, {self.pairs}")
        code.constant(outputs, self.outputs)
        code.constant(last, len(EXP_TABLE) - 1)
        with code.loop(1, self.count):
            self._logits(pair, peak, outputs, others)
            self._exponentials(pair, peak, outputs, last)
        self._accumulate(spare)
        return code.text()

    def _logits(self, pair: str, peak: str, outputs: str, spare: list[str]) -> None:
        code, (scale, logit, v, agreement, matrix) = self.code, spare
        code.step(
            "Predictions and logits",
            scale=scale,
            logit=logit,
            v_pointer=v,
            v_word=agreement,
            shared_weights=matrix,
        )
        code.load(scale, self.records)
        self._read_input(self.inputs)
        code.emit(f"mv {peak}, zero" if self.op.coupling == "leaky" else f"lui {peak}, 0x80000")
        if self.is_shared:
            self._first_matrix(matrix)
        code.emit(f"mv {v}, {self.agreement}")
        with code.loop(0, outputs):
            for batch in self._batches(self.output_size):
                products = self._dots(matrix if self.is_shared else self.records, len(batch), 4)
                for d in range(0, len(batch), 2):
                    low, *high = both = products[d : d + 2]
                    code.load(agreement, v)
                    for each in both:
                        code.emit(f"mul {each}, {each}, {scale}")
                        code.xpulp("p.addRN", each, each, "zero", 8)
                    if high:  # or else the upper half meets a zero in V
                        code.xpulp("pv.pack.h", low, high[0], low)
                    code.xpulp("pv.sdotsp.h" if batch[d] else "pv.dotsp.h", logit, low, agreement)
                    code.emit(f"sw {low}, {4 + 2 * batch[d]}({pair})")
            code.store(logit, pair, self.pair_bytes)
            code.xpulp("p.max", peak, peak, logit)

    def _exponentials(self, pair: str, peak: str, outputs: str, last: str) -> None:
        """Each iteration preloads the next logit. The last loads the reciprocal's word, unused."""
        code, (ahead, logit, e, total, *_) = self.code, self.held
        code.step(
            "Exponentials and 1 / total", next_pair=ahead, logit=logit, exponential=e, total=total
        )

        def look_up(result: str, logit: str) -> None:
            code.xpulp("p.subuRN", result, peak, logit, self.op.logit_shift)
            code.xpulp("p.min", result, result, last)
            code.emit(f"slli {result}, {result}, 1")
            code.xpulp("p.lh", result, self.table, result)

        code.advance([pair], -self.outputs * self.pair_bytes, e)
        code.emit(f"mv {ahead}, {pair}", f"mv {total}, zero")
        if self.op.coupling == "leaky":  # the total starts at the exponential of a logit of 0
            look_up(total, "zero")
        code.load(logit, ahead, self.pair_bytes)
        with code.loop(0, outputs):
            look_up(e, logit)
            code.load(logit, ahead, self.pair_bytes)
            code.emit(f"add {total}, {total}, {e}")
            code.store(e, pair, self.pair_bytes)
        code.emit(f"lui {logit}, 0x10000", f"srli {e}, {total}, 1", f"add {e}, {e}, {logit}")
        code.emit(f"divu {e}, {e}, {total}")
        code.store(e, pair)

    def _accumulate(self, spare: list[str]) -> None:
        code, (pair, reciprocal, stride, c, shifted, *words) = self.code, spare
        first_pair, first_reciprocal = self.pairs, self.records
        code.step(
            "Sum coupling times prediction",
            outputs_left=self.inputs,
            first_reciprocal=first_reciprocal,
            pair=pair,
            reciprocal=reciprocal,
            stride=stride,
            coupling=(c, shifted),
            prediction=words,
            totals=self.held,
        )
        code.constant(stride, self.outputs * self.pair_bytes + 4)
        code.emit(f"add {first_reciprocal}, {first_pair}, {stride}")
        code.emit(f"addi {first_reciprocal}, {first_reciprocal}, -4")
        for part in self._each_output(self.inputs, _HELD):
            totals = self.held[: len(part)]
            code.emit(f"mv {pair}, {first_pair}", f"mv {reciprocal}, {first_reciprocal}")
            code.emit(*(f"mv {each}, zero" for each in totals))
            with code.loop(0, self.count):
                code.load(shifted, reciprocal, stride)
                code.emit(f"lw {c}, 0({pair})")
                for word, d in zip(words, part[::2], strict=False):
                    code.emit(f"lw {word}, {4 + 2 * d}({pair})")
                code.emit(f"add {pair}, {pair}, {stride}")
                code.xpulp("p.mulsRN", c, c, shifted, 16)
                code.emit(f"slli {shifted}, {c}, 16")
                for d, total in enumerate(totals):
                    code.xpulp("pv.sdotsp.h", total, words[d // 2], shifted if d % 2 else c)
            self._flush(totals, words[:3])
            if part.stop == self.output_size:
                code.emit(f"addi {first_pair}, {first_pair}, {self.pair_bytes}")

    def _each_output(self, counter: str, longest: int) -> Iterator[range]:
        """A loop over j, whose body the caller writes for each part of an output capsule."""
        self.code.constant(counter, self.outputs)
        self.code.label(1)
        yield from _parts(self.output_size, longest)
        self.code.emit(f"addi {counter}, {counter}, -1", f"bnez {counter}, 1b")

    def _batches(self, size: int) -> list[range]:
        """Runs of output values whose weights fit the held registers, in even lengths."""
        return _parts(size, _HELD // self.words // 2 * 2)

    def _stored_words(self, values: int) -> int:
        return ceil_div(values * self.words * self.op.weight_bits, 8)

    def _first_matrix(self, to: str) -> None:
        start = (self.table, EXP_TABLE.nbytes) if self.is_shared else (self.records, 4)
        self.code.emit("addi {}, {}, {}".format(to, *start))

    def _read_input(self, pointer: str) -> None:
        for k, each in enumerate(self.u):
            self.code.load(each, pointer, min(4, self.input_size - 4 * k))

    def _dots(self, matrix: str, values: int, last_step: int | str) -> list[str]:
        """Dot the next `values` rows of a matrix with u, and return the results' registers."""
        code, count, is_4_bit = self.code, self._stored_words(values), self.op.weight_bits == 4
        for n in range(count):
            to = self.held[2 * n + 1 if is_4_bit else n]
            code.load(to, matrix, 4 if n + 1 < count else last_step)
        for n in range(count if is_4_bit else 0):
            code.unpack(*self.held[2 * n : 2 * n + 2])
        for n in range(values * self.words):
            k = n % self.words
            name = "pv.sdotsp.b" if k else "pv.dotsp.b"
            code.xpulp(name, self.held[n - k], self.held[n], self.u[k])
        return self.held[: values * self.words : self.words]

    def _flush(self, totals: list[str], spare: list[str]) -> None:
        """Add the 32-bit `totals` to the next 64-bit sums."""
        code, (low, high, sign) = self.code, spare
        code.step("Add the totals to the 64-bit sums", low=low, high=high, sign=sign)
        for total in totals:
            code.emit(f"lw {low}, 0({self.sums})", f"lw {high}, 4({self.sums})")
            code.emit(f"srai {sign}, {total}, 31", f"add {low}, {low}, {total}")
            code.emit(f"sltu {total}, {low}, {total}", f"add {high}, {high}, {sign}")
            code.emit(f"add {high}, {high}, {total}")
            code.store(low, self.sums)
            code.store(high, self.sums)
