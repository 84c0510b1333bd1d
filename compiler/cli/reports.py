"""Results, as people read them."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Table

from capsc.compiler.cli.terminal import out, plain
from capsc.ir.targets import TARGETS

if TYPE_CHECKING:
    from capsc import Analysis, Build, Profile, Validation
    from capsc.compiler.validation.diagnosis import Loss

_SHOWN_VALUES = 16
_NAME_WIDTH = 28
_SHOWN_LOSSES, _SHOWN_REMEDIES = 8, 3
_NOTABLE_SHARE = 15
_HARMLESS_DB = 40


def show_build(build: Build, folder: Path) -> None:
    layers = build.layers
    _layer_table(
        [(layer["name"], layer["op"]) for layer in layers],
        {
            "Output": ["x".join(map(str, _squeeze(x["output"]["shape"]))) for x in layers],
            "MACs": [_number(layer["macs"]) for layer in layers],
            "Weights": [_number(layer["weight_bytes"]) for layer in layers],
            "SNR": [_decibels(layer["snr_db"]) for layer in layers],
        },
    )
    bound, l1 = build.manifest["arena_lower_bound"], build.manifest["l1_bytes"]
    _facts(
        {
            "MACs": _number(build.macs),
            "Flash": _flash(build),
            "RAM": f"{build.arena_bytes:,} bytes of arena (lower bound {bound:,}), plus stack",
            "L1": f"{l1:,} bytes, for {build.manifest['cores']} of the cluster's cores"
            if l1
            else "",
            "Library": _library(build),
            "Quantization": _noise({port["name"]: port["snr_db"] for port in build.outputs}),
        }
    )
    if build.manifest["choices"]:
        _show_choices(build, folder)
    _line(f"\nWrote {folder / build.name}.c for {build.target}.", "green")
    data = "" if build.has_test_data else " --data DATA"
    library = "" if build.manifest["kernels"] == "native" else " --library FOLDER"
    _line(f"Next: capsc validate {shlex.quote(str(folder))}{data}{library}", "dim")


def _library(build: Build) -> str:
    if build.manifest["kernels"] != "cmsis-nn":
        return ""
    ours = [layer["op"] for layer in build.layers if not layer["library_call"]]
    rest = f"; capsc's kernels run {', '.join(dict.fromkeys(ours))}" if ours else ""
    return f"CMSIS-NN runs {len(build.layers) - len(ours)} of {len(build.layers)} layers{rest}"


def _flash(build: Build) -> str:
    if not (fit := build.manifest["flash"]):
        return f"{build.weight_bytes:,} bytes of weights, plus code"
    where = "" if fit["target"] == build.target else f", as built for {fit['target']}"
    return f"{fit['bytes']:,} of {fit['budget']:,} bytes, with the code{where}"


def _show_choices(build: Build, folder: Path) -> None:
    choices, ops = build.manifest["choices"], {x["name"]: x["op"] for x in build.layers}
    out.print()
    _layer_table(
        [(name, ops.get(name, "Conv")) for name in choices],
        {
            "Weight bits": [str(choice["bits"]) for choice in choices.values()],
            "Inputs pruned": [_number(choice["pruned"]) for choice in choices.values()],
        },
    )
    if cost := build.manifest["choices_cost"]:
        _line(f"Against float, on {cost['samples']:,} samples that were held aside:", "bold")
        _facts({"All 8-bit": _closeness(cost["before"]), "As chosen": _closeness(cost["after"])})
    else:
        _line("No samples were held aside to measure what the choices cost.", "bold")
    path = shlex.quote(str(folder / "choices.json"))
    _line(f"To change or repeat these choices: --choices {path}", "dim")


def _closeness(figures: Mapping[str, Any]) -> str:
    agreement = figures["agreement"]
    return _noise(figures["snr_db"]) + ("" if agreement is None else f", {agreement}% agreement")


def show_conversion(ops: Sequence[str], path: Path) -> None:
    counts = ", ".join(f"{count} {op}" for op, count in Counter(ops).items())
    _line(f"Wrote {path}: {counts}.", "green")


def show_profile(profile: Profile) -> None:
    layers = profile.layers
    times = [layer.cycles or layer.instructions or 0 for layer in layers]
    _layer_table(
        [(layer.name, layer.op) for layer in layers],
        {
            "MACs": [_number(layer.macs) for layer in layers],
            "Instructions": [_number(layer.instructions) for layer in layers],
            "Cycles": [_number(layer.cycles) for layer in layers],
            "Share": [f"{time / sum(times):.0%}" if time else "" for time in times],
        },
    )
    on_rtl = TARGETS[profile.target].cluster
    method = "of the RTL with modelled memory" if on_rtl else "modelled with no wait states"
    flash, ram = f"{profile.weight_bytes:,} of weights", f"{profile.arena_bytes:,} of arena"
    _facts(
        {
            "Target": f"{profile.target}, built by {profile.compiler} -O3",
            "MACs": _number(profile.macs),
            "Instructions": _number(profile.instructions),
            "Cycles": f"{profile.cycles:,}, {method}" if profile.cycles else "",
            "Flash": _bytes(profile.flash_bytes, flash, profile.code_bytes, "code"),
            "RAM": _bytes(profile.ram_bytes, ram, profile.stack_bytes, "stack"),
        }
    )


def show_fit(analysis: Analysis) -> None:
    if analysis.fits is None:
        _line("\nTo see whether it fits, give --ram and --flash, or --linker-script.", "dim")
        return
    shares = [
        f"{used / max(budget, 1):.0%} of {budget:,} bytes of {memory}"
        for memory, used, budget in (
            ("RAM", analysis.ram_bytes or analysis.arena_bytes, analysis.ram_budget),
            ("flash", analysis.flash_bytes or analysis.weight_bytes, analysis.flash_budget),
        )
        if budget is not None
    ]
    verdict, colour = ("fits", "green") if analysis.fits else ("does not fit", "red")
    _line(f"\nThe model {verdict}: {', and '.join(shares)}.", colour)
    if analysis.shrunk_layers:
        _line(f"That is with 4-bit or pruned weights in {', '.join(analysis.shrunk_layers)}.")


def show_outputs(build: Build, profile: Profile) -> None:
    import numpy as np

    from capsc.compiler.validation.buffers import Buffer
    from capsc.compiler.validation.scoring import classify

    for port, values in zip(build.outputs, profile.outputs, strict=True):
        buffer = Buffer.from_json(port)
        real = buffer.decode(np.reshape(values, (1, *buffer.stored_shape)))
        winner = classify(real)
        verdict = "" if winner is None else f": class {winner[0]}"
        shown = " ".join(f"{value:.3g}" for value in real.flat[:_SHOWN_VALUES])
        _line(f"\nOutput '{buffer.name}' {list(buffer.shape)}{verdict}", "bold")
        _line(shown + (" ..." if real.size > _SHOWN_VALUES else ""))


def show_validation(result: Validation) -> None:
    if result.first_mismatch and result.first_mismatch.layer:
        _layer_table(
            [(layer.name, layer.op) for layer in result.layers],
            {"Values that differ": [_number(layer.differing) for layer in result.layers]},
        )
    elif result.losses:
        _show_losses(result.losses)
    accuracy = f"{result.accuracy}% (float {result.float_accuracy}%)"
    _facts(
        {
            "Samples": _number(result.samples),
            "Accuracy": "" if result.accuracy is None else accuracy,
            "Agreement": "" if result.agreement is None else f"{result.agreement}% with float",
            "Quantization": _noise(result.snr_db),
            "Cycles": _board_cycles(result),
            "Retries": _number(result.board.retries if result.board else None),
        }
    )
    who = f"The board on {result.board.port}" if result.board else result.target
    if result.mismatches:
        _line(f"\n{who} differs on {result.mismatches:,} of the samples.", "red")
    else:
        _line(f"\n{who} equals the reference bit for bit on every sample.", "green")


def _show_losses(losses: Sequence[Loss]) -> None:
    """The worst layers, and any other that saturates."""
    shown = [x for rank, x in enumerate(losses) if rank < _SHOWN_LOSSES or x.saturated >= 1]
    _layer_table(
        [(loss.name, loss.op) for loss in shown],
        {
            "Error": [f"{loss.share:.0f}%" for loss in shown],
            "SNR alone": [_decibels(loss.snr_db) for loss in shown],
            "Saturated": [f"{loss.saturated:g}%" for loss in shown],
            "Cause": [loss.cause for loss in shown],
        },
    )
    notable = [x for x in losses[:_SHOWN_REMEDIES] if x is losses[0] or x.share >= _NOTABLE_SHARE]
    harmful = [loss for loss in notable if loss.snr_db < _HARMLESS_DB]
    for loss in harmful:
        _line(f"{_short(loss.name)}: {loss.remedy}", "yellow")
    if not harmful:
        _line("No layer adds as much as 1% of error to the outputs, so none needs a remedy.")
    out.print()


def _board_cycles(result: Validation) -> str:
    if not result.board:
        return ""
    cycles = result.board.cycles
    return f"{cycles:,}, the median on the board" if cycles else "the board has no cycle counter"


def show_targets() -> None:
    table = Table(
        "Target", "Processor", "Kernels", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False
    )
    for target in TARGETS.values():
        table.add_row(target.name, target.description, target.family)
    out.print(table)


def _layer_table(layers: Sequence[tuple[str, str]], figures: Mapping[str, Sequence[str]]) -> None:
    """A row for each (name, op). A column with nothing in it is left out."""
    filled = {title: cells for title, cells in figures.items() if any(cells)}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("Layer", overflow="fold")
    table.add_column("Op", no_wrap=True)
    for title in filled:
        table.add_column(title, justify="right", no_wrap=True)
    for (name, op), *cells in zip(layers, *filled.values(), strict=True):
        table.add_row(plain(_short(name), "cyan"), *map(plain, [op, *cells]))
    out.print(table, "")


def _short(name: str) -> str:
    return name if len(name) <= _NAME_WIDTH else "..." + name[3 - _NAME_WIDTH :]


def _facts(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts)) + 2
    for label, text in facts.items():
        if text:
            out.print(plain(label.ljust(width), "bold"), plain(text), sep="", soft_wrap=True)


def _line(text: str, style: str = "") -> None:
    if text.startswith("\n"):
        out.print()
    out.print(plain(text.removeprefix("\n"), style), soft_wrap=True)


def _bytes(total: int | None, main: str, rest: int | None, what: str) -> str:
    return f"{total:,} bytes: {main}, {rest:,} of {what}" if total else f"{main}, plus {what}"


def _noise(snr_db: Mapping[str, float | None]) -> str:
    """Each output's error, as a share of its size and in decibels."""
    return "; ".join(
        f"{10 ** (-db / 20):.1%} error (SNR {db:.1f} dB)" + (f" in '{name}'" * (len(snr_db) > 1))
        for name, db in snr_db.items()
        if db is not None
    )


def _number(value: int | None) -> str:
    return f"{value:,}" if value else ""


def _decibels(value: float | None) -> str:
    return "" if value is None else f"{value:.1f} dB"


def _squeeze(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1] or [1]
