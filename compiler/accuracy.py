"""The warning for a build that is too far from float: what is lost, why, and which flags cure it.

No flag is advised on trust. The model is quantized again with it, and measured in the same way.
"""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import onnx_ir as ir

from capsc.compiler.settings import Settings
from capsc.ir.data import InMemory
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.graph import name_of
from capsc.passes.tune import Tuner
from capsc.passes.tune.attribution import Attribution
from capsc.passes.tune.closeness import POOR_DB, Closeness

_COMFORTABLE_DB = POOR_DB + 6
"""A flag is left out of the advice only if the rest reach this, or nearly what all of them do."""
_NEARLY_DB, _WORTHWHILE_DB = 1, 3
_MARGIN_DB = 2
"""A cure that clears the limit by less may fall under it on other samples, so more is tried."""

Retry = Callable[[Settings], Sequence[Closeness]]
"""Quantizes the same model on the same samples, with other settings."""


@dataclass(frozen=True)
class _Remedy:
    flag: str
    cause: str
    changes: Mapping[str, Any] = field(compare=False)
    """The fields of `Settings` that the flag stands for."""
    is_needed: bool = False
    """Whether it stays in the advice untested, as a trial without it repeats the flash search."""


Remedies = tuple[_Remedy, ...]

_ALL_WIDE = _Remedy(
    "--activations 16", "8 bits are too coarse for some layers.", {"activations": "16"}
)
"""For a result that is too near the limit for `auto` to be sure that it needs widening."""


def warn_if_poor(
    tuner: Tuner, quantized: ir.Model, is_shrunk: bool, settings: Settings, retry: Retry
) -> list[Closeness]:
    """Measure the outputs, and return that. `is_shrunk` says if weights are 4-bit or pruned."""
    closeness = tuner.verdict(quantized)
    if not (poor := [each for each in closeness if each.is_poor]):
        return closeness
    remedies, reached = _search(closeness, _limits(settings, is_shrunk), settings, retry)
    flags = " and ".join(remedy.flag for remedy in remedies).replace(" and --", " --")
    lines = [*map(_symptom, poor), *(remedy.cause for remedy in remedies)]
    if _is_sound(reached):
        lines.append(f"Compile with {flags}, which gives {_result(reached)}.")
    else:
        best = f" The nearest is {flags}, which gives {_result(reached)}." if remedies else ""
        lines += [] if remedies else [_worst_layer(tuner, quantized)]
        lines.append(f"No flag cures this.{best} `capsc validate` ranks the layers by their error.")
    warnings.warn("\n".join(lines), CapscWarning, stacklevel=1)
    return closeness


def _limits(settings: Settings, is_shrunk: bool) -> Remedies:
    """The remedies that lift a limit which the user set."""
    limits = []
    if settings.flash is not None or is_shrunk:
        given = ["a larger --flash"] * (settings.flash is not None)
        given += ["no --choices"] * (is_shrunk and settings.choices is not None)
        cause = (
            "Some weights are 4-bit or pruned." if is_shrunk else "Wider layers need more flash."
        )
        changes = dict.fromkeys(("flash", "choices", "shared_region"))
        limits.append(_Remedy(" and ".join(given), cause, changes, is_needed=is_shrunk))
    if settings.ram is not None:
        changes = dict.fromkeys(("ram", "shared_region"))
        limits.append(_Remedy("a larger --ram", "Wider tensors need more RAM.", changes))
    if settings.quant == "pow2":
        cause = "Power-of-two scales waste much of each range."
        limits.append(_Remedy("--quant affine", cause, {"quant": "affine"}))
    if settings.activations == "8":
        cause = "8 bits are too coarse for some layers."
        limits.append(_Remedy("--activations auto", cause, {"activations": "auto"}))
    return tuple(limits)


def _ports(settings: Settings) -> Remedies:
    """The remedies that change the C interface."""
    ports = []
    if settings.input_type != "float32":
        cause = "The input's integers are too coarse for what varies in it, or in some features."
        changes: dict[str, Any] = {"input_type": "float32"}
        if settings.input_type is None:
            changes["preprocess"] = None  # the samples have been through it
        ports.append(_Remedy("--input-type float32", cause, changes))
    if settings.output_type != "float32":
        cause = "The output's one scale is too coarse for what varies in it, or in some channels."
        ports.append(_Remedy("--output-type float32", cause, {"output_type": "float32"}))
    return tuple(ports)


def _search(
    now: Sequence[Closeness], limits: Remedies, settings: Settings, retry: Retry
) -> tuple[Remedies, Sequence[Closeness]]:
    """The fewest remedies that cure every output or else come nearest, and what they reach."""

    @functools.cache
    def measure(remedies: Remedies) -> Sequence[Closeness]:
        if not remedies:
            return now
        changes = {key: x for remedy in remedies for key, x in remedy.changes.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return retry(replace(settings, **changes))
            except CapscError:
                return now

    chosen = limits if _is_sound(measure(limits)) else limits + _ports(settings)
    if not _is_sound(measure(chosen), _MARGIN_DB) and settings.activations == "auto":
        wider = (*chosen, _ALL_WIDE)
        chosen = wider if _is_sound(measure(wider)) >= _is_sound(measure(chosen)) else chosen
    best = measure(chosen)
    if not _is_sound(best) and _lowest(best) < _lowest(now) + _WORTHWHILE_DB:
        return (), now
    enough = min(_COMFORTABLE_DB, _lowest(best) - _NEARLY_DB)
    for remedy in (each for each in reversed(chosen) if not each.is_needed):
        fewer = tuple(each for each in chosen if each != remedy)
        if _lowest(found := measure(fewer)) >= enough and _is_sound(found) >= _is_sound(best):
            chosen = fewer
    return chosen, measure(chosen)


def _is_sound(closeness: Sequence[Closeness], margin_db: float = 0) -> bool:
    """A cure needs more than the benefit of the doubt: its figures must meet the limit."""
    return all(not each.is_poor and each.lowest_db >= POOR_DB + margin_db for each in closeness)


def _lowest(closeness: Sequence[Closeness]) -> float:
    return min(each.lowest_db for each in closeness)


def _symptom(closeness: Closeness) -> str:
    db, facts = closeness.lowest_db, []
    if closeness.is_noisy:
        where = f" in channel {closeness.worst_channel}" * (db == closeness.worst_db)
        facts.append(f"its error{where} is {10 ** (-db / 20):.0%} of what varies (SNR {db} dB)")
    if closeness.changes_class:
        facts.append(f"{closeness.changed} of {closeness.samples} samples change class")
    return f"The output '{closeness.name}' loses accuracy against float: {', and '.join(facts)}."


def _result(closeness: Sequence[Closeness]) -> str:
    facts = [f"at least {_lowest(closeness)} dB"] * any(each.has_signal for each in closeness)
    facts += [
        f"{each.changed} changes of class in {each.samples} samples"
        for each in closeness
        if each.changed is not None
    ]
    return " and ".join(facts) or "no error to speak of"


def _worst_layer(tuner: Tuner, quantized: ir.Model) -> str:
    held = InMemory({name: tuner.held[name] for name in map(name_of, tuner.model.graph.inputs)})
    blames = Attribution(tuner.model, quantized).measure(quantized, held)
    worst = max(blames, key=lambda blame: blame.noise)
    fixed = ", whose scale the source model fixed" * worst.is_fixed
    return f"The largest share of the error comes from '{worst.name}' ({worst.op}){fixed}."
