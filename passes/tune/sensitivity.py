"""Sensitivity: the noise that each candidate in the search space adds to the outputs.

A few choices of each layer are tried, all layers at once but each on the float model's inputs. The
rest follow from those: the noises of rounding and of pruning add up, as do those of the layers.
"""

from collections.abc import Callable

import numpy as np

from capsc.ir.graph import Array
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.tune.attribution import Attribution
from capsc.passes.tune.search_space import Candidates, SearchSpace
from capsc.passes.tune.tuner import Tuner

_TRIED_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4)
"""The shares of a layer's inputs at which pruning is measured."""
_TIE_BREAK = 1e-12
"""Noise for each byte saved, so that of two changes with no measured effect the smaller wins."""


def measure_sensitivity(
    tuner: Tuner, space: SearchSpace, say: Callable[[str], None]
) -> dict[str, Array]:
    """For each layer, the noise of each of its choices, over that of its first."""
    attribution = Attribution(tuner.model, tuner.quantize({}))
    free = {
        name: candidates
        for name, candidates in space.candidates.items()
        if len(candidates.choices) > 1
    }
    noise: dict[str, dict[Choice, float]] = {name: {} for name in free}

    def attempt(activity: str, choices: Choices) -> None:
        new = {name: choice for name, choice in choices.items() if choice not in noise[name]}
        if new:
            say(f"Trying {activity} in {len(new)} layer{'s' * (len(new) > 1)}")
            parts = space.for_parts(new)
            blames = attribution.measure(tuner.quantize(parts), tuner.judging, apart=parts)
            found = {blame.name: blame.noise for blame in blames}
            for name, choice in new.items():
                total = sum(found.get(part, 1) for part in free[name].parts)
                noise[name][choice] = float(np.nan_to_num(total, nan=1, posinf=1))

    attempt("8-bit weights", dict.fromkeys(free, Choice()))
    packable = [name for name, candidates in free.items() if Choice(4) in candidates.choices]
    attempt("4-bit weights", dict.fromkeys(packable, Choice(4)))
    for share in _TRIED_SHARES:
        attempt(f"{share:.0%} fewer inputs", {n: _pruning(each, share) for n, each in free.items()})
    return {
        name: _interpolated(candidates, noise[name]) if name in free else np.zeros(1)
        for name, candidates in space.candidates.items()
    }


def _pruning(candidates: Candidates, share: float) -> Choice:
    """The 8-bit choice that is nearest to losing that share of its inputs."""
    return candidates.choices[
        int(np.abs(candidates.kept - (1 - share) * candidates.kept[0]).argmin())
    ]


def _interpolated(candidates: Candidates, tried: dict[Choice, float]) -> Array:
    """The added noise of every candidate, from that of the few that were tried."""
    added = {choice: max(noise - tried[Choice()], 0) for choice, noise in tried.items()}
    counts = sorted(choice.pruned for choice in added if choice.bits == 8)
    kept = {
        choice.pruned: left
        for choice, left in zip(candidates.choices, candidates.kept, strict=True)
    }
    rising = np.maximum.accumulate([added[Choice(8, count)] for count in counts])
    pruning = np.interp(-candidates.kept, [-kept[count] for count in counts], rising)
    rounding = np.array([added[Choice(choice.bits)] for choice in candidates.choices])
    return np.asarray(
        pruning + rounding + _TIE_BREAK * (candidates.row_bytes[0] - candidates.row_bytes)
    )
