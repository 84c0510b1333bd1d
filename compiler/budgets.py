"""RAM and flash budgets: taking them from a linker script, and judging a build against them."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from capsc.compiler.profiling import Profile
from capsc.compiler.settings import Settings
from capsc.frontends.linker_script import LinkerScript, Part
from capsc.ir.errors import BudgetError, CapscWarning


@dataclasses.dataclass(frozen=True)
class Analysis(Profile):
    """What a model costs, and whether that is within its budgets."""

    fits: bool | None
    """None if there is no budget."""
    ram_budget: int | None
    flash_budget: int | None
    shared_region: int | None
    """The length of a linker script's one region for both. The budgets are then its two parts."""
    reason: str | None
    """Why it does not fit, and what to do. The figures are then those of the nearest build."""
    shrunk_layers: list[str]
    """Those that have 4-bit or pruned weights."""


def from_script(settings: Settings, script: LinkerScript) -> Settings:
    """With the budgets that no flag gave."""
    sections: dict[Part, str | None] = {
        "arena": settings.arena_section,
        "weights": settings.weights_section,
    }
    for part, section in sections.items():
        if section and not script.output_section(part, section, settings.name):
            _warn(
                f"{script.path} does not place the section {section}. "
                "Add it to the script, or the linker will choose a place for it."
            )
    rams, flashes = (script.regions_of(*each, settings.name) for each in sections.items())
    ram, flash = settings.ram, settings.flash
    for memory, regions, budget in (("ram", rams, ram), ("flash", flashes, flash)):
        if budget is None and not regions:
            _warn(f"{script.path} gives the model no {memory} region. Give --{memory} as well.")
    shared = [region.length for region in flashes if rams and region.overlaps(rams[0])]
    room = min((region.length for region in flashes), default=None)
    if shared and room is not None and ram is not None and flash is None:
        flash = min(room, max(shared[0] - ram, 0))
    if rams and ram is None:
        ram = max(rams[0].length - (flash or 0) * bool(shared), 0)
    unsplit = shared[0] if shared and settings.ram is None and settings.flash is None else None
    flash = room if flash is None else flash
    return dataclasses.replace(
        settings,
        ram=ram,
        ram_is_whole_region=settings.ram is None,
        flash=flash,
        shared_region=unsplit,
    )


def _warn(message: str) -> None:
    warnings.warn(message, CapscWarning, stacklevel=1)


@contextmanager
def naming_larger_regions(script: LinkerScript | None) -> Iterator[None]:
    """Add to a refusal the script's region, if any, in which the model would fit."""
    try:
        yield
    except BudgetError as error:
        largest = script.largest(error.memory) if script else None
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
    if settings.shared_region is not None:
        # The arena and its stack take their part of the one region, and the rest is for flash.
        ram = min(
            profile.ram_bytes or profile.arena_bytes + profile.state_bytes, settings.shared_region
        )
        flash = min(settings.flash or 0, settings.shared_region - ram)
        settings = dataclasses.replace(settings, ram=ram, flash=flash)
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
        shared_region=settings.shared_region,
        reason=" ".join(reasons) or None,
        shrunk_layers=shrunk,
    )
