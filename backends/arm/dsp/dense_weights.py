"""How a dense layer's weights are packed. Each is read once, so its time in flash counts in full.

A halfword holds one weight of each of two to four output channels, as bit fields. Channels whose
weights are all small share a halfword among more, whatever width the quantizer allowed them. A word
is two such halfwords, for neighbouring inputs. A group is the channels whose sums fit the
registers, and a run is the groups that have the same fields, and so share a loop.

The top field is signed. The others are stored plus half their range, so that a mask unpacks them;
only the lower of two bytes stays signed, for SXTB16.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capsc.backends.emit.c_source import words
from capsc.ir.graph import Array
from capsc.ir.ops import QConv

Fields = tuple[int, ...]
"""The bits of each field of a halfword, from the lowest."""
BYTES: Fields = (8, 8)
NIBBLES: Fields = (4, 4, 4, 4)
_NARROW: tuple[Fields, ...] = (NIBBLES, (5, 5, 6), (4, 6, 6))
_GROUP_WORDS = {2: (3, 4), 3: (2,), 4: (2,)}
"""By the fields in a halfword: the words that a group may have, for 6 or 8 sums."""
NO_CHANNEL = -1


@dataclass(frozen=True, eq=False)
class Run:
    fields: Fields
    channels: Array
    """[group, word, field]. NO_CHANNEL pads the end of a run that has one group."""

    @property
    def groups(self) -> int:
        return len(self.channels)

    @property
    def words(self) -> int:
        """The words of weights that a group has for each pair of inputs."""
        return int(self.channels.shape[1])

    @property
    def positions(self) -> list[int]:
        """The lowest bit of each field."""
        return [0, *itertools.accumulate(self.fields[:-1])]


@dataclass(frozen=True, eq=False)
class Matrix:
    """A dense layer, for a kernel that subtracts `centre` from each input."""

    op: QConv
    centre: int

    @cached_property
    def weights(self) -> Array:
        """[outputs, inputs], in the order of widening, and padded to pairs of inputs.

        SXTB16 takes bytes 0 and 2 of a word, then bytes 1 and 3.
        """
        weights = self.op.weights.reshape(len(self.op.weights), -1)
        order = np.arange(weights.shape[1])
        whole = len(order) // 4 * 4
        order[:whole] = order[:whole].reshape(-1, 4)[:, [0, 2, 1, 3]].ravel()
        return np.pad(weights[:, order], [(0, 0), (0, len(order) % 2)])

    @property
    def steps(self) -> int:
        """Pairs of inputs."""
        return int(self.weights.shape[1] // 2)

    @cached_property
    def bias(self) -> Array:
        """int16 if all fit it, as they tend to once the input's zero point is out of them."""
        bias = self.op.bias + self.centre * self.weights.sum(1, dtype=np.int64)
        is_short = (bias == bias.astype(np.int16)).all()
        return np.asarray(bias.astype(np.int16 if is_short else np.int32))

    @cached_property
    def has_one_multiplier(self) -> bool:
        return bool((self.op.multiplier == self.op.multiplier[0]).all())

    @cached_property
    def bits(self) -> Array:
        """For each output channel, the narrowest signed field that holds all its weights."""
        largest = np.maximum(self.weights.max(1), ~self.weights.min(1))
        return np.asarray(np.frexp(largest.astype(np.float32))[1] + 1)

    @cached_property
    def _sum_bits(self) -> Array:
        least, greatest = self.op.sum_limits()
        return np.asarray(np.frexp(np.maximum(greatest, ~least).astype(float))[1] + 1)

    @cached_property
    def _has_lowest_byte(self) -> bool:
        return bool(self.weights.min() == -128)

    def offsets(self, run: Run) -> list[int]:
        """What is added to the weights in each field. A top byte of −128 has none to lend."""
        if run.fields == BYTES and not self._has_lowest_byte:
            return [0, 0]
        return [*(1 << bits - 1 for bits in run.fields[:-1]), 0]

    def may_overflow(self, run: Run) -> bool:
        """Whether some sum, at the position of its field, can outgrow 32 bits."""
        bits = self._sum_bits[run.channels] + run.positions
        return bool((bits[..., 1:][run.channels[..., 1:] != NO_CHANNEL] > 32).any())

    def is_crossed(self, run: Run) -> bool:
        """Whether the low bytes of two steps share a multiply, by Winograd's inner product."""
        is_whole = self.op.weights[0].size % 4 == 0 and not self.may_overflow(run)
        return is_whole and not any(self.offsets(run))

    def starts(self, run: Run) -> Array:
        """What each sum of the run starts from: its bias, unless the run `is_crossed`."""
        if not self.is_crossed(run):
            return np.asarray(self.bias[run.channels])
        low, high = np.moveaxis(self.bias[run.channels].astype(np.int64), -1, 0)
        products = self._weight_products[run.channels[..., 0]]
        return np.stack([low - products, low + 256 * high], -1).astype(np.int32)

    @cached_property
    def _weight_products(self) -> Array:
        """For each channel, the sum of the products of weights that crossing adds."""
        steps = self.weights.reshape(len(self.weights), -1, 2, 2).astype(np.int16)
        return np.asarray((steps[:, :, 0] * steps[:, :, 1]).sum((1, 2), np.int64))

    def layouts(self) -> Iterator[list[Run]]:
        """The ways to divide the channels into runs. A 4-bit layer is always stored as nibbles."""
        channels = np.arange(len(self.bits))
        if self.op.weight_bits == 4:
            yield _in_order(NIBBLES, channels, *_GROUP_WORDS[4])
            return
        for fields in (BYTES, *_NARROW):
            if (self.bits <= np.resize(fields, len(channels))).all():
                yield from (_in_order(fields, channels, n) for n in _GROUP_WORDS[len(fields)])
        for count in (1, 2):
            for chosen in itertools.permutations(_NARROW, count):
                narrow = self._narrow_runs(chosen)
                if all(run.groups for run in narrow) and len(channels) < 1 << 15:
                    taken = np.concatenate([run.channels.ravel() for run in narrow])
                    rest = np.delete(channels, taken)
                    yield from (narrow + _in_order(BYTES, rest, n) for n in _GROUP_WORDS[2])

    def _narrow_runs(self, chosen: Sequence[Fields]) -> list[Run]:
        """Each in turn takes as many groups as it can, and leaves the narrowest channels."""
        left, runs = np.argsort(self.bits, kind="stable"), []
        for fields in chosen:
            (group_words,) = _GROUP_WORDS[len(fields)]
            fitting = ((self.bits[left] <= bits).sum() // n for n, bits in enumerate(fields, 1))
            count, columns = min(fitting) // group_words * group_words, []
            for bits in fields:
                end = int((self.bits[left] <= bits).sum())
                columns.append(left[end - count : end])
                left = np.delete(left, np.s_[end - count : end])
            runs.append(Run(fields, np.stack(columns, 1).reshape(-1, group_words, len(fields))))
        return runs

    def addresses(self, runs: Sequence[Run]) -> Array | None:
        """Each channel's offset in the output, unless the runs have the channels in order."""
        order = np.concatenate([run.channels.ravel() for run in runs])
        if (np.diff(order[order != NO_CHANNEL]) > 0).all():
            return None
        offsets = np.arange(len(self.bits)) * self.op.bits // 8
        return offsets.astype(np.uint8 if offsets[-1] < 256 else np.uint16)

    def tables(self, runs: Sequence[Run]) -> list[Array]:
        """The values, by channel, that follow a group's weights. Each table is whole words."""
        multipliers = None if self.has_one_multiplier else self.op.multiplier
        return [each for each in (multipliers, self.addresses(runs)) if each is not None]

    def pack(self, runs: Sequence[Run], strides: Sequence[int]) -> Array:
        """Any shared multiplier. Then for each group, its `starts`, its weights and its `tables`.

        Each run's weights are [stride of steps][word][step].
        """
        parts, tables = [self.op.multiplier[:1]] * self.has_one_multiplier, self.tables(runs)
        for run, stride in zip(runs, strides, strict=True):
            weights = self.weights[run.channels].astype(np.int32)
            weights[run.channels == NO_CHANNEL] = 0
            offsets, positions = np.array([self.offsets(run), run.positions])[..., None]
            halfwords = ((weights + offsets) << positions).sum(2).astype(np.int16)
            by_step = halfwords.reshape(run.groups, run.words, -1, 2 * stride).swapaxes(1, 2)
            for channels, starts, steps in zip(
                run.channels, self.starts(run), by_step, strict=True
            ):
                parts += [starts, steps, *(table[channels] for table in tables)]
        return words(*parts)


def _in_order(fields: Fields, channels: Array, group_words: int) -> list[Run]:
    """A run of whole groups, and one narrower group for the channels that are left."""
    whole = len(channels) - len(channels) % (group_words * len(fields))
    rest = np.pad(channels[whole:], (0, -len(channels) % len(fields)), constant_values=NO_CHANNEL)
    shaped = (
        channels[:whole].reshape(-1, group_words, len(fields)),
        rest.reshape(1, -1, len(fields)),
    )
    return [Run(fields, each) for each in shaped if each.size]
