"""The estimated cycles of a tiling, and the unrolling that makes them least.

Counts are for a core that issues one instruction at a time: a cycle for each, one more for a run of
loads, and two more for a taken branch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from capsc.backends.arm.dsp.winograd import transforms
from capsc.backends.arm.dsp.winograd.multiply import Schedule
from capsc.backends.arm.dsp.winograd.tiling import WORD, Tiling
from capsc.backends.arm.dsp.winograd.transforms import addition_count
from capsc.backends.arm.schedule import issue_cycles
from capsc.backends.arm.thumb import LARGEST_OFFSET, LOOP_BYTES
from capsc.backends.common.flash import Flash, flash_of
from capsc.ir.targets import Target

_LOOP_CYCLES = 5
"""An ADD, a CMP and a taken branch."""
_ROUND_CYCLES = 6
"""Of the product's loop: two ADD, a CMP and a taken branch. Eight sums leave no register for its
end, which takes a load of 2."""
_BATCH_CYCLES = 10
"""A batch at a point, less its sums: 4 for their address, two ADD, a CMP and a taken branch."""
_POINT_CYCLES, _PASS_CYCLES, _FILTER_CYCLES = 12, 35, 35
"""Loading, moving and storing the pointers of each of those loops."""
_RESULT_CYCLES = 6
"""The bias, the multiplier, the clamp, a load of the row's address, and 2 for an indexed store."""
_PACK_CALL_CYCLES, _CHUNK_CYCLES = 110, 250
"""In C: the divisions and calls that pack a row with its padding; and a chunk's other calls."""
_PACK_CHANNEL_CYCLES = {4: 1.35, 2: 2.3, 1: 2.3}
"""By the channels in a unit. A word takes LDR, 2 SXTB16 and 2 STR; a byte, LDRSB and STRH."""
_OVERLAPPED_SHARE = 0.88
"""Of the cycles round the products, where a run of loads and a taken branch each cost one fewer."""
_DUAL_ISSUE_SHARE = 0.7
"""Of the cycles round the products. Two SIMD instructions do not pair, and loops end in a miss of
the branch predictor."""

_STEP_CODE_BYTES = {4: 50, 2: 33}
"""By the filters in a batch: 8 or 6 wide SMLAD, and 5 or 3.5 loads of which most are narrow."""
_INSTRUCTION_BYTES = 3.7
"""The mean in a transform."""
_PASS_CODE_BYTES, _GROUP_CODE_BYTES, _DRIVER_CODE_BYTES = 200, 160, 1000
"""The pointers' code in a pass and round the passes; and the C, packing and the input transform."""
_UNROLLED_SHARE = 0.04
"""Unrolling beyond LOOP_BYTES may add this share of the layer's weights to the flash."""


@dataclass(frozen=True)
class Cost:
    """Of one chunk of one conv group, less the waits for its weights."""

    tiling: Tiling
    schedule: Schedule
    target: Target

    @cached_property
    def cycles(self) -> float:
        return self._busy_cycles + self.fetch_stalls

    @property
    def _busy_cycles(self) -> float:
        tiling, steps, filters = self.tiling, self.tiling.pass_steps, self.tiling.batch.filters
        products = around = 0.0
        weight_loop = 1 + _LOOP_CYCLES / self.schedule.filters  # with the run of loads
        for left_out, (taps, passes) in enumerate(tiling.passes):
            points, weight = tiling.points - left_out, self._weight_instructions(taps) + weight_loop
            products += passes * points * tiling.batches * steps * self._step_cycles
            around += passes * points * (_POINT_CYCLES + tiling.batches * self._batch_cycles)
            around += passes * (_PASS_CYCLES + steps * filters * weight)
        if not tiling.is_one_pass:
            around += tiling.points * tiling.batches * (self._sums + _LOOP_CYCLES)
        finish = self._finish_instructions + _LOOP_CYCLES
        around += filters * (_FILTER_CYCLES + tiling.chunk * finish)
        share = _OVERLAPPED_SHARE if self.target.overlaps_loads else 1
        share = _DUAL_ISSUE_SHARE if self.target.dual_issue else share
        return tiling.filter_groups * (products + share * around) + share * self._input_cycles

    @cached_property
    def fetch_stalls(self) -> float:
        """A loop that outgrows the cache is fetched again in each round, at about an instruction a
        cycle. Its own inner loops then run from the cache."""
        tiling, flash = self.tiling, flash_of(self.target)
        weights = sum(self._weight_instructions(taps) for taps, _ in tiling.passes)
        steps = self.schedule.lines * tiling.split.taps_across
        in_pass = self.schedule.filters * weights * _INSTRUCTION_BYTES + _PASS_CODE_BYTES
        in_pass += steps * _STEP_CODE_BYTES[tiling.batch.filters]
        in_group = self._finish_instructions * _INSTRUCTION_BYTES + _GROUP_CODE_BYTES
        loops = (
            (in_pass, tiling.filter_groups * tiling.split.lines // tiling.pass_lines),
            (in_pass + in_group, tiling.filter_groups),
            (in_pass + in_group + _DRIVER_CODE_BYTES, 1),
        )
        missing = ((size, rounds) for size, rounds in loops if not flash.holds_code(size))
        return max(
            (flash.fetch_stalls(n, n / _INSTRUCTION_BYTES, k) for n, k in missing), default=0
        )

    @property
    def _sums(self) -> int:
        return self.tiling.batch.filters * self.tiling.batch.tiles

    @cached_property
    def _step_cycles(self) -> float:
        """An SMLAD for each sum. With one issue, also the loads, in a run for each two weights."""
        if self.target.dual_issue:
            return self._sums
        tiling, (filters, count) = self.tiling, self.tiling.batch
        columns = tiling.tap_columns
        inputs = {at + tile * tiling.tile_columns for at in columns for tile in range(count)}
        loads = filters + len(inputs) / len(columns)
        return issue_cycles(self.target, self._sums + loads, filters / 2)

    @cached_property
    def _batch_cycles(self) -> float:
        """Round its steps. The sums are stored, and unless SMUAD starts them, loaded or cleared."""
        rounds = self.tiling.pass_lines // self.schedule.lines
        transfers = 1 if rounds == 1 and self.tiling.is_one_pass else 2
        looping = rounds * (_ROUND_CYCLES + 2 * (self._sums == 8)) if rounds > 1 else 0
        return _BATCH_CYCLES + transfers * (self._sums + 1) + looping

    def _weight_instructions(self, taps: int) -> float:
        """For a pair of lanes of one filter: loads, SXTB16, additions and stores."""
        matrix = transforms.weight_matrix(self.tiling.algorithm, taps)
        moves = (len(matrix) - 1) * self.tiling.point_weight_bytes // LARGEST_OFFSET
        # A tap has half a load, or a quarter of a load and of the 5 that unpack nibbles.
        fetching = 1.5 if self.tiling.op.weight_bits == 4 else 0.5
        return (fetching + 1) * taps + addition_count(matrix) + len(matrix) + 2 * moves

    @cached_property
    def _finish_instructions(self) -> float:
        """For one tile of one filter."""
        tiling, algorithm = self.tiling, self.tiling.algorithm
        additions = addition_count(algorithm.output, False)
        additions += addition_count(transforms.factor_matrix(algorithm), False)
        result = _RESULT_CYCLES + (algorithm.odd_inverse != 1) + bool(tiling.op.shift)
        return tiling.points + additions + tiling.outputs * result + 3

    @property
    def _input_cycles(self) -> float:
        tiling, split = self.tiling, self.tiling.split
        rows = sum(tiling.outputs + segment.taps - 1 for segment in split.segments)
        unit, units = transforms.pack_unit(split.channels)
        rounds = split.channels // (unit * units)
        pixel = split.channels * _PACK_CHANNEL_CYCLES[unit] + _LOOP_CYCLES * (rounds + (rounds > 1))
        moves = min((tiling.points - 1) * tiling.point_input_bytes // LARGEST_OFFSET, tiling.points)
        word = (
            2 * tiling.points + addition_count(tiling.algorithm.inputs) + 4 * moves + _LOOP_CYCLES
        )
        packing = rows * (_PACK_CALL_CYCLES + tiling.columns * pixel)
        return _CHUNK_CYCLES + packing + split.lines * tiling.columns * word


def cheapest(tiling: Tiling, target: Target) -> Cost | None:
    """None if even one line is too long for a loop."""
    flash = flash_of(target)
    has_room = flash.code_cache_bytes > LOOP_BYTES
    filters = 4 if has_room and tiling.pass_steps * tiling.batch.filters % 4 == 0 else 2
    if tiling.op.weight_bits == 4 and any(taps % 2 for taps, _ in tiling.passes):
        filters = 4  # a round reads whole words
    # In a small cache, a shorter loop may leave room for the weights' transform.
    unrollings = list(_unrollings(tiling, flash))[-1 if has_room else -2 :]
    costs = (Cost(tiling, Schedule(lines, filters), target) for lines in unrollings)
    return min(costs, key=lambda cost: cost.cycles, default=None)


def _unrollings(tiling: Tiling, flash: Flash) -> Iterator[int]:
    """The lines that a round of the product's loop may have, in rising order."""
    room = min(LOOP_BYTES + _UNROLLED_SHARE * tiling.op.weights.size, flash.code_cache_bytes / 2)
    room = max(room, LOOP_BYTES - _PASS_CODE_BYTES)
    steps = min(room // _STEP_CODE_BYTES[tiling.batch.filters], LARGEST_OFFSET // tiling.step_bytes)
    reach = WORD * (tiling.tap_columns[-1] + tiling.tile_columns * (tiling.batch.tiles - 1))
    most = min(steps // tiling.split.taps_across, (LARGEST_OFFSET - reach) // tiling.line_bytes + 1)
    return (lines for lines in range(1, int(most) + 1) if tiling.pass_lines % lines == 0)
