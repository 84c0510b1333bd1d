"""Meeting a flash budget: measuring candidate builds by linking them, and what the result cost."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import onnx_ir as ir

from capsc import runners
from capsc.compiler.codegen import emit, finish
from capsc.compiler.folder import manifest
from capsc.compiler.folder.files import write_folder
from capsc.compiler.settings import Settings
from capsc.compiler.validation.scoring import Score
from capsc.ir.data import Batch
from capsc.ir.errors import BudgetError, CapscWarning
from capsc.ir.targets import LIBRARIES, TARGETS
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.tune import Tuner, search
from capsc.passes.tune.search import LayerCost

_STAND_IN = TARGETS["cortex-m4"]
"""The host has no flash. It makes this target's choices, and so gives the same outputs."""
_SLACK_BYTES = 64
"""For the alignment and the veneers of another link."""
_LIBRARY_BYTES = 32 * 1024
"""What is allowed for the code of a build whose library is not at hand to link."""
_WORTHWHILE_CODE = 0.05
"""Speed goes before accuracy does. Portable kernels replace tuned ones if the weights then fit
whole, or if that leaves the weights this much more of the budget."""

Key = frozenset[tuple[str, Choice]]


def fit_flash(
    tuner: Tuner,
    pinned: Choices,
    settings: Settings,
    say: Callable[[str], None],
) -> tuple[Choices, dict[str, Any], Settings]:
    """The choices, the `flash` of model.json, and the settings with the kernels that fit."""
    assert settings.flash is not None
    budget = int(settings.flash)
    sizes = tuned = _Sizes(tuner, settings)
    portable = _Sizes(tuner, replace(settings, kernels="portable"))
    whole = tuned.flash_bytes(pinned)
    may_yield = whole > budget and settings.backend.yields_flash
    saved = whole - portable.flash_bytes(pinned) if may_yield else 0
    if saved > 0 and saved >= min(whole - budget, _WORTHWHILE_CODE * budget):
        sizes = portable
    try:
        choices = search(tuner, sizes, budget, pinned, say)
    except BudgetError:
        if sizes is portable or saved <= 0:
            raise
        sizes = portable
        choices = search(tuner, sizes, budget, pinned, say)
    if sizes is portable:
        settings = portable.settings
        warnings.warn(
            f"With its tuned kernels the model takes {whole:,} bytes of flash, so it has the "
            f"portable ones, which save {saved:,} bytes and take two or three times as long. "
            "Allow more flash, or accept them with --kernels portable.",
            CapscWarning,
            stacklevel=1,
        )
    fit = {"budget": budget, "bytes": sizes.flash_bytes(choices)}
    return choices, fit | {"target": sizes.settings.target.name}, settings


def fits(tuner: Tuner, settings: Settings) -> bool:
    """Whether the model meets the budget with nothing narrowed or pruned."""
    assert settings.flash is not None
    settings = split_region(tuner, {}, settings)
    return _Sizes(tuner, settings).flash_bytes({}) <= (settings.flash or 0)


def split_region(tuner: Tuner, pinned: Choices, settings: Settings) -> Settings:
    """Where arena and weights share a region, give each its budget.

    The arena has its usual size if the weights then fit whole. If not, speed goes before accuracy
    does: the arena is the smallest, and the search shrinks the weights into the rest.
    """
    if (region := settings.shared_region) is None:
        return settings
    for optimize in dict.fromkeys((settings.optimize, "ram")):
        free = replace(settings, ram=None, optimize=optimize, shared_region=None)
        _, plan = emit(finish(tuner.quantize(pinned), pinned, free), free)
        ram = min(plan.ram_bytes + settings.backend.stack_bytes, region)
        flash = min(settings.flash or region, region - ram)
        split = replace(free, ram=ram, flash=flash)
        if _Sizes(tuner, split).flash_bytes(pinned) <= flash:
            break
    return split


def cost(tuner: Tuner, integer: ir.Model) -> dict[str, Any] | None:
    """How that graph and the plain 8-bit one follow float, on samples that chose nothing."""
    if not (held := tuner.unseen):
        return None

    def figures(model: ir.Model) -> dict[str, Any]:
        score = Score(tuner.meanings)
        score.add(tuner.outputs(model, held), [held[x.name] for x in tuner.meanings], Batch({}))
        closeness = score.closeness()
        return {
            key: {each.name: getattr(each, key) for each in closeness}
            for key in ("snr_db", "worst_channel", "worst_db")
        } | {"agreement": score.figures().agreement}

    count = len(next(iter(held.values())))
    return {"samples": count, "before": figures(tuner.quantize({})), "after": figures(integer)}


class _Sizes:
    """Builds and links the model for the search, once for each set of choices."""

    def __init__(self, tuner: Tuner, settings: Settings) -> None:
        if settings.target.name == "host":
            settings = replace(settings, target=_STAND_IN)
        self._tuner, self.settings = tuner, settings
        self._measured: dict[Key, int] = {}

    def finished(self, choices: Choices) -> ir.Model:
        return finish(self._tuner.quantize(choices), choices, self.settings)

    def layer_costs(self, choices: Choices) -> dict[str, LayerCost]:
        program, plan = emit(self.finished(choices), self.settings)
        return {
            layer.name: LayerCost(size, plan.variants[layer].cycles)
            for layer, size in program.weight_bytes.items()
        }

    def flash_bytes(self, choices: Choices) -> int:
        key = frozenset(pair for pair in choices.items() if pair[1] != Choice())
        if key not in self._measured:
            self._measured[key] = self._measure(choices) + _SLACK_BYTES
        return self._measured[key]

    def _measure(self, choices: Choices) -> int:
        settings = self.settings
        program, plan = emit(self.finished(choices), settings)
        if settings.kernels in LIBRARIES and settings.library is None:
            warnings.warn(
                f"The flash budget allows {_LIBRARY_BYTES:,} bytes for the code, which cannot be "
                f"measured without {settings.kernels}. Pass --library with your copy.",
                CapscWarning,
                stacklevel=1,
            )
            return _LIBRARY_BYTES + sum(program.weight_bytes.values())
        described = manifest.describe(program, plan, settings, {})
        files = {path: text.encode() for path, text in program.files.items()}
        with tempfile.TemporaryDirectory(prefix="capsc-") as folder:
            write_folder(Path(folder), files)
            library = Path(settings.library) if settings.library else None
            return runners.linked_size(Path(folder), described, library)
