"""The estimated cycles of a tiling, and the unrolling that makes them least.

Counts are for a core that issues one instruction at a time: a cycle for each, one more for a run of
loads, and two more for a taken branch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from capsc.backends.arm.dsp.tiles import GROUP
from capsc.backends.arm.dsp.winograd import transforms
from capsc.backends.arm.dsp.winograd.multiply import Schedule
from capsc.backends.arm.dsp.winograd.tiling import STEP_BYTES, WORD, Tiling
from capsc.backends.arm.dsp.winograd.transforms import addition_count
from capsc.backends.arm.schedule import issue_cycles
from capsc.backends.arm.thumb import LARGEST_OFFSET, LOOP_BYTES
from capsc.backends.common.flash import Flash, flash_of
from capsc.ir.targets import Target

_LOOP_CYCLES = 5
"""An ADD, a CMP and a taken branch."""
_ROUND_CYCLES = 8
"""Of the product's loop: a load of 2, two ADD, a CMP and a taken branch."""
_PAIR_CYCLES = 19
"""Two tiles at a point: 9 to store the sums, 4 for their address, two ADD, a CMP and a branch."""
_START_CYCLES = 9
"""Loading the eight sums, or clearing them."""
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

_STEP_CODE_BYTES, _INSTRUCTION_BYTES = 50, 3.7
"""Eight wide SMLAD and five or six loads, half of them narrow; and the mean in a transform."""
_PASS_CODE_BYTES, _GROUP_CODE_BYTES, _DRIVER_CODE_BYTES = 200, 160, 1000
"""The pointers' code in a pass and round the passes; and the C, packing and the input transform."""
_UNROLLED_SHARE = 0.08
"""Unrolling beyond LOOP_BYTES may add this share of the layer's weights to the flash."""


@dataclass(frozen=True)
class Cost:
    """Of one chunk of one conv group, less the waits for its weights."""

    tiling: Tiling
    schedule: Schedule
    target: Target

    @property
    def flash(self) -> Flash:
        return flash_of(self.target)

    @cached_property
    def cycles(self) -> float:
        return self._busy_cycles + self.fetch_stalls

    @property
    def _busy_cycles(self) -> float:
        tiling, steps = self.tiling, self.tiling.pass_steps
        products = around = 0.0
        for left_out, (taps, passes) in enumerate(tiling.passes):
            points = tiling.points - left_out
            products += passes * points * tiling.pairs * steps * self._step_cycles
            around += passes * points * (_POINT_CYCLES + tiling.pairs * self._pair_cycles)
            filter_cycles = (
                self._weight_instructions(taps) + 1 + _LOOP_CYCLES / self.schedule.filters
            )
            around += passes * (_PASS_CYCLES + steps * GROUP * filter_cycles)
        if not tiling.is_one_pass:
            around += tiling.points * tiling.pairs * (_START_CYCLES + _LOOP_CYCLES)
        around += GROUP * (
            _FILTER_CYCLES + tiling.chunk * (self._finish_instructions + _LOOP_CYCLES)
        )
        share = _OVERLAPPED_SHARE if self.target.overlaps_loads else 1
        share = _DUAL_ISSUE_SHARE if self.target.dual_issue else share
        return self._groups * (products + share * around) + share * self._input_cycles

    @property
    def fetch_stalls(self) -> float:
        """A loop that outgrows the cache is fetched again in each round, at about an instruction a
        cycle. Its own inner loops then run from the cache."""
        tiling = self.tiling
        weights = sum(self._weight_instructions(taps) for taps, _ in tiling.passes)
        in_pass = self.schedule.filters * weights * _INSTRUCTION_BYTES + _PASS_CODE_BYTES
        in_pass += self.schedule.lines * tiling.split.taps_across * _STEP_CODE_BYTES
        in_group = self._finish_instructions * _INSTRUCTION_BYTES + _GROUP_CODE_BYTES
        loops = (
            (in_pass, self._groups * tiling.split.lines // tiling.pass_lines),
            (in_pass + in_group, self._groups),
            (in_pass + in_group + _DRIVER_CODE_BYTES, 1),
        )
        return max(
            self.flash.fetch_stalls(size, size / _INSTRUCTION_BYTES, rounds)
            * (not self.flash.holds_code(size))
            for size, rounds in loops
        )

    @property
    def _groups(self) -> int:
        return math.ceil(self.tiling.split.filters / GROUP)

    @property
    def _step_cycles(self) -> float:
        """Eight SMLAD. With one issue, also 4 loads of weights, 1 or 2 of inputs, and two runs."""
        if self.target.dual_issue:
            return 2 * GROUP
        columns = self.tiling.tap_columns
        inputs = {column + tile for column in columns for tile in (0, self.tiling.tile_columns)}
        return issue_cycles(self.target, 3 * GROUP + len(inputs) / len(columns), 2)

    @property
    def _pair_cycles(self) -> float:
        rounds = self.tiling.pass_lines // self.schedule.lines
        starts_at_once = rounds == 1 and self.tiling.is_one_pass
        return (
            _PAIR_CYCLES
            + _START_CYCLES * (not starts_at_once)
            + _ROUND_CYCLES * rounds * (rounds > 1)
        )

    def _weight_instructions(self, taps: int) -> float:
        """For a pair of lanes of one filter: loads, SXTB16, additions and stores."""
        matrix = transforms.weight_matrix(self.tiling.algorithm, taps)
        moves = (len(matrix) - 1) * self.tiling.point_weight_bytes // LARGEST_OFFSET
        return 1.5 * taps + addition_count(matrix) + len(matrix) + 2 * moves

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
    filters = 2 if flash.code_cache_bytes <= LOOP_BYTES else GROUP
    schedules = [Schedule(lines, filters) for lines in _unrollings(tiling, flash)]
    costs = (Cost(tiling, schedule, target) for schedule in schedules[-3:])
    return min(costs, key=lambda cost: cost.cycles, default=None)


def _unrollings(tiling: Tiling, flash: Flash) -> Iterator[int]:
    """The lines that a round of the product's loop may have, in rising order."""
    room = min(LOOP_BYTES + _UNROLLED_SHARE * tiling.op.weights.size, flash.code_cache_bytes / 2)
    room = max(room, LOOP_BYTES - _PASS_CODE_BYTES)
    most = min(room // _STEP_CODE_BYTES, LARGEST_OFFSET // STEP_BYTES) // tiling.split.taps_across
    reach = WORD * (tiling.tap_columns[-1] + tiling.tile_columns)
    for lines in range(1, int(most) + 1):
        is_in_reach = (lines - 1) * tiling.line_bytes + reach <= LARGEST_OFFSET
        if tiling.pass_lines % lines == 0 and is_in_reach:
            yield lines
