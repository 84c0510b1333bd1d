"""The widths and pruning with which a model fits its flash, at the least cost in noise and time.

The search space's estimate of the weights steers the search, and only a measured size ends it.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import onnx_ir as ir

from capsc.ir.errors import BudgetError
from capsc.ir.graph import Array
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.tune.search_space import SMALLEST_SAVING, Picks, SearchSpace
from capsc.passes.tune.sensitivity import measure_sensitivity
from capsc.passes.tune.tuner import Tuner

_CLOSE_ENOUGH = 0.002
"""The share of the budget that may stay unused."""
_MOST_REFILLS = 2
"""How often a plan that fits is made again to use its spare bytes. Each takes a compilation."""
_NOISE_FOR_TIME = 1.0
"""The share of more noise that is worth the same share of less time: 10% for 0.4 dB."""


class LayerCost(NamedTuple):
    weight_bytes: int
    cycles: int
    """The backend's estimate, with its waits for flash."""


class Sizes(Protocol):
    """What the rest of the compiler makes of some choices."""

    def finished(self, choices: Choices) -> ir.Model: ...

    def layer_costs(self, choices: Choices) -> Mapping[str, LayerCost]: ...

    def flash_bytes(self, choices: Choices) -> int: ...


def search(
    tuner: Tuner, sizes: Sizes, budget: int, pinned: Choices, say: Callable[[str], None]
) -> Choices:
    """Choices for the layers that are not `pinned`. None is made if the model fits as it is."""
    whole = sizes.flash_bytes(pinned)
    if whole <= budget:
        return pinned
    say(f"The model takes {whole:,} bytes of flash, and has {budget:,}")
    narrow = {layer.name: Choice(4) for layer in tuner.layers if not layer.is_depthwise}
    by_bits = {8: sizes.layer_costs({}), 4: sizes.layer_costs(narrow)}
    space = SearchSpace(tuner.layers, sizes.finished({}), _packable(by_bits), pinned)
    least = min(sizes.flash_bytes(space.choices(space.smallest)), whole)
    if least > budget:
        raise _too_small(budget, least, bool(pinned))
    if not tuner.held:
        raise BudgetError(
            "flash",
            whole,
            f"The model takes {whole:,} bytes of flash, and fitting it into {budget:,} needs data.",
            "Pass --calib with a few hundred real inputs.",
        )
    sensitivity = measure_sensitivity(tuner, space, say)
    fitting, misses = [space.smallest], 0
    room = space.size(space.largest) + budget - whole
    costs = with_time(space, sensitivity, by_bits, room)
    for attempt in itertools.count():
        picks = cheapest(space, costs, room)
        if picks in fitting:
            break
        taken = sizes.flash_bytes(space.choices(picks))
        say(f"Plan {attempt + 1} takes {taken:,} bytes")
        if taken <= budget:
            fitting.append(picks)
            if misses or attempt == _MOST_REFILLS or budget - taken <= _CLOSE_ENOUGH * budget:
                break
        room = space.size(picks) + (budget - taken) * 2**misses
        misses += taken > budget
    return space.choices(min(fitting, key=lambda picks: _total(costs, picks)))


def with_time(
    space: SearchSpace,
    sensitivity: Mapping[str, Array],
    by_bits: Mapping[int, Mapping[str, LayerCost]],
    room: float,
) -> dict[str, Array]:
    """Each choice's noise, plus the time that it adds or saves, priced as noise.

    The price is a share of the least noise with which the weights fit `room`. So a mild budget
    gives up almost no accuracy for speed. `by_bits` has every layer at each width, unpruned.
    """
    least_noise = _total(sensitivity, cheapest(space, sensitivity, room))
    price = _NOISE_FOR_TIME * least_noise / max(sum(x.cycles for x in by_bits[8].values()), 1)
    cycles = {
        bits: {name: cost.cycles for name, cost in layers.items()}
        for bits, layers in by_bits.items()
    }
    return {
        name: noise + price * space.added_cycles(name, cycles)
        for name, noise in sensitivity.items()
    }


def cheapest(space: SearchSpace, sensitivity: Mapping[str, Array], room: float) -> Picks:
    """The picks with the least noise whose weights fit `room`, or else the smallest.

    Each step takes the change that adds least noise for each byte saved. Before it, any single
    change that would finish the job is noted, since the last step need not be a good bargain.
    """
    picks, ends = space.largest, [space.smallest]
    while True:
        excess, steps, finishes = space.size(picks) - room, [], []
        for name, now in picks.items():
            saved, added = -space.growth(picks, name), sensitivity[name] - sensitivity[name][now]
            if (enough := np.flatnonzero(saved >= excess)).size:
                finishes.append((added[enough].min(), name, int(enough[added[enough].argmin()])))
            if (short := np.flatnonzero((saved > 0) & (saved < excess))).size:
                prices = added[short] / saved[short]
                steps.append((prices.min(), name, int(short[prices.argmin()])))
        ends += (
            [_refilled(space, sensitivity, room, _with(picks, min(finishes)))] if finishes else []
        )
        best = min(ends, key=lambda each: _total(sensitivity, each))
        if not steps or _total(sensitivity, picks) >= _total(sensitivity, best):
            return best
        picks, ends = _with(picks, min(steps)), [best]


def _refilled(
    space: SearchSpace, sensitivity: Mapping[str, Array], room: float, picks: Picks
) -> Picks:
    """Spend any room that is left on undoing the changes that add most noise."""
    while True:
        spare, gains = room - space.size(picks), []
        for name, now in picks.items():
            added = np.where(
                space.growth(picks, name) <= spare, sensitivity[name] - sensitivity[name][now], 0
            )
            gains.append((added.min(), name, int(added.argmin())))
        if min(gains)[0] >= 0:
            return picks
        picks = _with(picks, min(gains))


def _with(picks: Picks, change: tuple[float, str, int]) -> Picks:
    return {**picks, change[1]: change[2]}


def _total(sensitivity: Mapping[str, Array], picks: Picks) -> float:
    return float(sum(sensitivity[name][index] for name, index in picks.items()))


def _packable(by_bits: Mapping[int, Mapping[str, LayerCost]]) -> set[str]:
    """The layers that the target's kernels store in less room at 4 bits."""
    before, after = by_bits[8], by_bits[4]
    return {
        name
        for name in before.keys() & after.keys()
        if before[name].weight_bytes - after[name].weight_bytes >= SMALLEST_SAVING
    }


def _too_small(budget: int, least: int, is_pinned: bool) -> BudgetError:
    how = "that --choices leaves open" if is_pinned else "with 4-bit weights and the most pruning"
    otherwise = "take layers out of the file" if is_pinned else "make the model smaller"
    return BudgetError(
        "flash",
        least,
        f"The model does not fit {budget} bytes of flash. "
        f"The smallest size {how} is {least} bytes.",
        f"Allow at least that, or {otherwise}. Expect little accuracy near the smallest size.",
    )
