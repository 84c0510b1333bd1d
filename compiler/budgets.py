"""RAM and flash budgets: taking them from a linker script, and judging a build against them."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from capsc.compiler.profiling import Profile
from capsc.compiler.settings import Settings
from capsc.frontends.linker_script import LinkerScript
from capsc.ir.errors import BudgetError, CapscWarning


@dataclasses.dataclass(frozen=True)
class Analysis(Profile):
    """What a model costs, and whether that is within its budgets."""

    fits: bool | None
    """None if there is no budget."""
    ram_budget: int | None
    flash_budget: int | None
    reason: str | None
    """Why it does not fit, and what to do. The figures are then those of the nearest build."""
    shrunk_layers: list[str]
    """Those that have 4-bit or pruned weights."""


def from_script(settings: Settings, script: LinkerScript) -> Settings:
    """With the budgets that no flag gave."""
    for section in (settings.arena_section, settings.weights_section):
        if section and not script.region_of(section):
            warnings.warn(
                f"{script.path} does not place the section {section}. "
                "Add it to the script, or the linker will choose a place for it.",
                CapscWarning,
                stacklevel=1,
            )
    ram = script.region_for("RAM", settings.arena_section, ".bss")
    if settings.ram is None and ram:
        settings = dataclasses.replace(settings, ram=ram.length)
    flash = script.region_for("flash", settings.weights_section, ".rodata", ".text")
    if settings.flash is None and flash:
        settings = dataclasses.replace(settings, flash=flash.length)
    return settings


@contextmanager
def naming_larger_regions(script: LinkerScript | None) -> Iterator[None]:
    """Add to a refusal the script's region, if any, in which the model would fit."""
    try:
        yield
    except BudgetError as error:
        largest = script.region_for(error.memory, None) if script else None
        if not largest or largest.length < error.needed:
            raise
        flag = "--arena-section" if error.memory == "RAM" else "--weights-section"
        advice = (
            f"{error.next_step} The script's region {largest.name} has {largest.length:,} bytes: "
            f"give {flag} a section that goes there."
        )
        raise BudgetError(error.memory, error.needed, error.cause, advice) from None


def judge(
    profile: Profile, settings: Settings, refusals: list[BudgetError], shrunk: list[str]
) -> Analysis:
    reasons = [f"{error.cause} {error.next_step}" for error in refusals]
    for memory, used, budget in (
        ("RAM", profile.ram_bytes, settings.ram),
        ("flash", profile.flash_bytes, settings.flash),
    ):
        refused = any(error.memory == memory for error in refusals)
        if used and budget is not None and used > budget and not refused:
            reasons.append(f"The model takes {used - budget:,} bytes more {memory} than there is.")
    return Analysis(
        **vars(profile),
        fits=None if settings.ram is None and settings.flash is None else not reasons,
        ram_budget=settings.ram,
        flash_budget=settings.flash,
        reason=" ".join(reasons) or None,
        shrunk_layers=shrunk,
    )
