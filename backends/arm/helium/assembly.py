"""Writing Helium functions as text.

A vector instruction takes two cycles on a Cortex-M55, and the next one starts after the first of
them if it uses another unit. So kernels put loads, multiplies and other arithmetic in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest

from capsc.backends.arm.thumb import Function

_LARGEST_STEP = 127
"""The largest post-increment of a vector load or store, in elements of memory."""


class VectorFunction(Function):
    """A `Function` with Helium's idioms. Widening loads and narrowing stores address by r0-r7."""

    def move(self, mnemonic: str, q: str, pointer: str, step: int, masked: bool = False) -> None:
        """A load or a store, after which the pointer goes on by `step` bytes."""
        unit = {"b": 1, "h": 2, "w": 4}[mnemonic[4]]
        fits = step != 0 and step % unit == 0 and abs(step) <= _LARGEST_STEP * unit
        if masked:
            self("vpst")
            mnemonic = mnemonic.replace(".", "t.")
        self(f"{mnemonic} {q}, [{pointer}]" + f", #{step}" * fits)
        if not fits:
            self.add(pointer, pointer, step)

    @contextmanager
    def loop(self, count: int | str, counter: str = "lr") -> Iterator[None]:
        """Run the body `count` > 0 times. Counted in lr, the branch back costs no cycles."""
        if count == 1:
            yield
            return
        if isinstance(count, int):
            self.set(counter, count)
            count = counter
        if counter == "lr":
            self(f"dls lr, {count}")
        elif count != counter:
            self(f"mov {counter}, {count}")
        start = self.place()
        yield
        if counter == "lr":
            self(f"le lr, {start}b")
        else:
            self(f"subs {counter}, {counter}, #1", f"bne {start}b")

    @contextmanager
    def over_lanes(self, count: str, bits: int) -> Iterator[None]:
        """Run the body on `count` > 0 lanes, a vector at a time. Lanes past the last are idle."""
        self(f"dlstp.{bits} lr, {count}")
        start = self.place()
        yield
        self(f"letp lr, {start}b")

    def repeat(
        self, count: int, body: Callable[[int], None], most: int, counter: str = "lr"
    ) -> None:
        """`body(n)` writes n copies of a step. Make `count` steps from at most `most` copies."""
        if count > most:
            unroll = max(n for n in range(1, most + 1) if n + count % n <= most)
            if count >= 2 * unroll:
                with self.loop(count // unroll, counter):
                    body(unroll)
                count %= unroll
        if count:
            body(count)

    def mask(self, lanes: int, bits: int, spare: str) -> None:
        """Make masked instructions act on the first `lanes` lanes."""
        self.set(spare, lanes)
        self(f"vctp.{bits} {spare}")

    def splat(self, q: str, value: int, spare: str) -> None:
        """Put an int32 in every lane."""
        self.set(spare, value)
        self(f"vdup.32 {q}, {spare}")

    def gather(self, q: str, registers: Sequence[str]) -> None:
        """Put four core registers in a vector."""
        a, b, c, d = registers
        self(f"vmov {q}[2], {q}[0], {a}, {c}", f"vmov {q}[3], {q}[1], {b}, {d}")

    def split_nibbles(self, low: str, packed: str, bits: int) -> None:
        """Sign-extend the low half of each byte into `low`, and the high half in place."""
        self(f"vshl.i{bits} {low}, {packed}, #{bits - 4}", f"vshr.s{bits} {packed}, {packed}, #4")
        self(f"vshr.s{bits} {low}, {low}, #{bits - 4}")

    def interleave(self, *runs: Sequence[str]) -> None:
        """Add lines that were set aside, taking one from each run in turn. None may be masked."""
        self(*(line for lines in zip_longest(*runs) for line in lines if line))
