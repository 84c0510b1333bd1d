"""The fewest 16-bit tensors and weights that make a poor model follow its float source.

A step widens one tensor, or one layer's weights. `Attribution` ranks the steps by the noise that
each removes. The search takes the shortest run of them that reaches the goal, and then gives back
each one that the others can do without. Every verdict is a measurement on the held samples.
"""

import bisect
import functools
import math
import operator
from collections.abc import Callable, Sequence

from capsc.ir.data import InMemory
from capsc.ir.graph import name_of
from capsc.ir.state import states_of
from capsc.passes.quantize import widest
from capsc.passes.quantize.precision import Precision
from capsc.passes.quantize.quantizer import RangeError
from capsc.passes.quantize.tuning import layer_name
from capsc.passes.tune.attribution import Attribution
from capsc.passes.tune.closeness import POOR_CHANGES, Closeness
from capsc.passes.tune.tuner import Tuner

GOAL_DB = 30.0
_MARGIN_DB = 1.0
"""Aimed for above the goal, as other samples differ from the held ones. Where the goal is out of
reach, also how far the result may stay under the best."""
_LEAST_GAIN_DB = 3.0
"""A model that stays poor is made slower only for this much."""
_MOST_MACS, _FEWEST_TRIALS, _MOST_TRIALS = 10**10, 4, 32
"""What may be spent on trying to give steps back."""

Steps = Sequence[Precision]


def widen(tuner: Tuner, fits: Callable[[Precision], bool], say: Callable[[str], None]) -> Precision:
    """The tuner's precision, and what it lacks. `fits` says whether one meets the budgets."""
    if states_of(tuner.model.graph):
        _widen_every_tensor(tuner, fits)
    if not any(each.is_poor for each in tuner.baseline):
        return tuner.precision
    measure = functools.cache(functools.partial(_measure, tuner))
    best = measure(tuner.precision | widest(tuner.model))
    if best and not improves(best, tuner.baseline):
        return tuner.precision
    say("8 bits lose the signal: finding the layers that need 16")

    def joined(steps: Steps) -> Precision:
        return functools.reduce(operator.or_, steps, tuner.precision)

    steps = _ranked_steps(tuner)
    needed = _fewest(tuner, steps, lambda some: measure(joined(some)))
    if not fits(joined(needed)):
        affordable: list[Precision] = []
        for step in steps[:_MOST_TRIALS]:
            affordable += [step] * fits(joined([*affordable, step]))
        needed = _fewest(tuner, affordable, lambda some: measure(joined(some)))
        needed = needed if fits(joined(needed)) else affordable
    return joined(needed) if improves(measure(joined(needed)), tuner.baseline) else tuner.precision


def _widen_every_tensor(tuner: Tuner, fits: Callable[[Precision], bool]) -> None:
    """For a model with state that misses the goal, if that helps.

    A recording has few independent samples, and its errors peak at rare events. So it can show
    that 8 bits are too few, but not which tensors can do without more.
    """
    wide = tuner.precision | Precision(widest(tuner.model).tensors)
    if wide == tuner.precision or all(each.lowest_db >= GOAL_DB for each in tuner.baseline):
        return
    found = _measure(tuner, wide)
    pairs = zip(found, tuner.baseline, strict=False)
    if any(new.lowest_db >= old.lowest_db + _LEAST_GAIN_DB for new, old in pairs) and fits(wide):
        tuner.precision, tuner.baseline = wide, found


def improves(after: Sequence[Closeness], before: Sequence[Closeness]) -> bool:
    """Whether a poor output is cured, or at least gains enough to be worth slower layers."""
    return any(
        not new.is_poor or max(map(operator.sub, _ratios(new), _ratios(old))) >= _LEAST_GAIN_DB
        for new, old in zip(after, before, strict=False)
        if old.is_poor
    )


def _measure(tuner: Tuner, precision: Precision) -> list[Closeness]:
    """Empty if some layer's sums would overflow."""
    if precision == tuner.precision:
        return tuner.baseline
    try:
        return tuner.closeness(tuner.quantize({}, precision))
    except RangeError:
        return []


def _ratios(closeness: Closeness) -> tuple[float, float]:
    return closeness.snr_db or 0, closeness.lowest_db


def _ranked_steps(tuner: Tuner) -> list[Precision]:
    """Each layer's noise is split between its result and its weights, as its own error is."""
    everything = widest(tuner.model)
    tensors = {name_of(value): value for value in everything.tensors - tuner.precision.tensors}
    layers = {layer_name(node): node for node in everything.weights}
    integer = tuner.quantize({})
    held = InMemory({name_of(x): tuner.held[name_of(x)] for x in tuner.model.graph.inputs})
    noise: dict[Precision, float] = {}
    for blame in Attribution(tuner.model, integer).measure(integer, held):
        stored = blame.clipping + blame.rounding
        share = stored / max(stored + blame.arithmetic, 1e-300)
        total = blame.noise if math.isfinite(blame.noise) else 1
        if blame.tensor in tensors:
            noise[Precision(tensors=frozenset([tensors[blame.tensor]]))] = total * share
        if blame.name in layers:
            noise[Precision(weights=frozenset([layers[blame.name]]))] = total * (1 - share)
    return sorted(noise, key=lambda step: -noise[step])


def _fewest(tuner: Tuner, steps: Steps, measure: Callable[[Steps], list[Closeness]]) -> Steps:
    """Some of the ranked `steps` that reach the goal, or come near to what all of them reach."""
    while not (best := measure(steps)):
        steps = steps[:-1]

    def is_enough(some: Steps) -> bool:
        found = measure(some)
        outputs = zip(found, best, tuner.baseline, tuner.meanings, strict=False)
        return bool(found) and all(
            _reaches(got, limit, before, meaning.kind == "index")
            for got, limit, before, meaning in outputs
        )

    count = bisect.bisect_left(range(len(steps)), True, key=lambda n: is_enough(steps[:n]))
    kept = list(steps[:count])
    held = len(next(iter(tuner.held.values())))
    macs = held * sum(layer.weights * layer.places for layer in tuner.layers)
    trials = min(max(_MOST_MACS // max(macs, 1), _FEWEST_TRIALS), _MOST_TRIALS)
    for step in kept[::-1][:trials]:
        fewer = [other for other in kept if other != step]
        kept = fewer if is_enough(fewer) else kept
    return kept


def _reaches(got: Closeness, best: Closeness, before: Closeness, is_index: bool) -> bool:
    if got.is_poor and not best.is_poor:
        return False
    tolerated = max(best.changed or 0, POOR_CHANGES * got.samples)
    if before.changes_class and (got.changed or 0) > tolerated:
        return False
    pairs = zip(_ratios(got), _ratios(best), strict=True)
    return is_index or all(db >= _aim(limit) for db, limit in pairs)


def _aim(best_db: float) -> float:
    if best_db < GOAL_DB:
        return best_db - _MARGIN_DB
    return min(max(best_db - _MARGIN_DB, GOAL_DB), GOAL_DB + _MARGIN_DB)
