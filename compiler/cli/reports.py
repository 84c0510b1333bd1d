"""Results, as people read them."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capsc.compiler.cli.formatting import (
    decibels,
    facts,
    layer_table,
    line,
    new_table,
    noise,
    number,
    short,
)
from capsc.compiler.cli.terminal import out
from capsc.ir.boards import BOARDS, BoardSpec, format_ms
from capsc.ir.targets import LIBRARIES, TARGETS

if TYPE_CHECKING:
    from capsc import Analysis, Build, Profile

_SHOWN_VALUES = 16


def show_build(build: Build, folder: Path) -> None:
    layers = build.layers
    layer_table(
        [(layer["name"], layer["op"]) for layer in layers],
        {
            "Output": ["x".join(map(str, _squeeze(x["output"]["shape"]))) for x in layers],
            "MACs": [number(layer["macs"]) for layer in layers],
            "Weights": [number(layer["weight_bytes"]) for layer in layers],
            "SNR": [decibels(layer["snr_db"]) for layer in layers],
            "ms": [format_ms(layer.get("ms")) for layer in layers],
        },
    )
    bound, l1 = build.manifest["arena_lower_bound"], build.manifest["l1_bytes"]
    facts(
        {
            "MACs": number(build.macs),
            "Time": _compiled_time(build),
            "Flash": _flash(build),
            "RAM": f"{build.arena_bytes:,} bytes of arena (lower bound {bound:,})"
            f"{_state(build.state_bytes)}, plus stack",
            "L1": f"{l1:,} bytes, for {build.manifest['cores']} of the cluster's cores"
            if l1
            else "",
            **_slide(build),
            "Columns": _names(build.manifest.get("columns") or ()),
            "Classes": _names([f"{n} {x}" for n, x in enumerate(_classes(build))]),
            "Library": _library(build),
            "16 bits": _widened(build),
            "Quantization": noise(_by_output(build.outputs)),
        }
    )
    if build.manifest["choices"]:
        _show_choices(build, folder)
    line(f"\nWrote {folder / build.name}.c for {build.target}.", "green")
    data = "" if build.has_test_data else " --data DATA"
    library = " --library FOLDER" if build.manifest["kernels"] in LIBRARIES else ""
    line(f"Next: capsc validate {shlex.quote(str(folder))}{data}{library}", "dim")


def _compiled_time(build: Build) -> str:
    if build.ms is None:
        return ""
    board, compiler = build.manifest["board"]["name"], build.manifest["prediction"]["compiler"]
    return f"{_time(build.ms, board)}; built by {compiler} -O3"


def _time(ms: float, board: str) -> str:
    return f"{format_ms(ms)} ms, predicted for {board} (usually within 10%)"


def _by_output(ports: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    keys = ("snr_db", "worst_channel", "worst_db", "varies")
    return {key: {port["name"]: port.get(key) for port in ports} for key in keys}


def _classes(build: Build) -> Sequence[str]:
    return build.manifest.get("classes") or ()


def _names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN_VALUES:,} more" if len(names) > _SHOWN_VALUES else ""
    return ", ".join(names[:_SHOWN_VALUES]) + more


def _state(size: int) -> str:
    return f", {size:,} of state" if size else ""


def _slide(build: Build) -> dict[str, str]:
    if not (slide := build.manifest.get("slide")):
        return {}
    summary = (
        f"{slide['frames']:,} of {slide['window']:,} frames in each run, along axis "
        f"{slide['axis']}; the whole window takes {slide['window_macs']:,} MACs"
    )
    ends = [f"{short(each['layer'])} ({each['reason']})" for each in slide["left"]]
    return {"Slide": summary, "Streams up to": "; ".join(ends)}


def _library(build: Build) -> str:
    if build.manifest["kernels"] != "cmsis-nn":
        return ""
    ours = [layer["op"] for layer in build.layers if not layer["library_call"]]
    rest = f"; capsc's kernels run {', '.join(dict.fromkeys(ours))}" if ours else ""
    return f"CMSIS-NN runs {len(build.layers) - len(ours)} of {len(build.layers)} layers{rest}"


def _widened(build: Build) -> str:
    """Such as "conv1 (output), conv2 (input, weights)"."""
    parts = {"input_bits": "input", "weight_bits": "weights", "output_bits": "output"}
    layers = [
        f"{short(name)} ({', '.join(part for key, part in parts.items() if widths.get(key) == 16)})"
        for name, widths in build.manifest.get("widened", {}).items()
    ]
    return _names(layers) + " in model.json" * (len(layers) > _SHOWN_VALUES)


def _flash(build: Build) -> str:
    if not (fit := build.manifest["flash"]):
        return f"{build.weight_bytes:,} bytes of weights, plus code"
    where = "" if fit["target"] == build.target else f", as built for {fit['target']}"
    return f"{fit['bytes']:,} of {fit['budget']:,} bytes, with the code{where}"


def _show_choices(build: Build, folder: Path) -> None:
    choices, ops = build.manifest["choices"], {x["name"]: x["op"] for x in build.layers}
    out.print()
    layer_table(
        [(name, ops.get(name, "Conv")) for name in choices],
        {
            "Weight bits": [str(choice["bits"]) for choice in choices.values()],
            "Inputs pruned": [number(choice["pruned"]) for choice in choices.values()],
        },
    )
    if cost := build.manifest["choices_cost"]:
        line(f"Against float, on {cost['samples']:,} samples that were held aside:", "bold")
        before, after = (_closeness(cost[key], build) for key in ("before", "after"))
        facts({"All 8-bit": before, "As chosen": after})
    else:
        line("No samples were held aside to measure what the choices cost.", "bold")
    path = shlex.quote(str(folder / "choices.json"))
    line(f"To change or repeat these choices: --choices {path}", "dim")


def _closeness(figures: Mapping[str, Any], build: Build) -> str:
    agreement, has_classes = figures["agreement"], any(x.has_classes for x in build.meanings)
    return noise(figures) + f"; {agreement}% agreement" * (has_classes and agreement is not None)


def show_conversion(ops: Sequence[str], path: Path) -> None:
    counts = ", ".join(f"{count} {op}" for op, count in Counter(ops).items())
    line(f"Wrote {path}: {counts}.", "green")


def show_profile(profile: Profile) -> None:
    layers = profile.layers
    times = [layer.cycles or layer.instructions or 0 for layer in layers]
    layer_table(
        [(layer.name, layer.op) for layer in layers],
        {
            "MACs": [number(layer.macs) for layer in layers],
            "Instructions": [number(layer.instructions) for layer in layers],
            "Cycles": [number(layer.cycles) for layer in layers],
            "ms": [format_ms(layer.ms) for layer in layers],
            "Share": [f"{time / sum(times):.0%}" if time else "" for time in times],
        },
    )
    flash, ram = f"{profile.weight_bytes:,} of weights", f"{profile.arena_bytes:,} of arena"
    ram += _state(profile.state_bytes)
    facts(
        {
            "Target": f"{profile.target}, built by {profile.compiler} -O3",
            "MACs": number(profile.macs),
            "Instructions": number(profile.instructions),
            "Cycles": _cycles(profile),
            "Time": _time(profile.ms, profile.board) if profile.ms and profile.board else "",
            "Flash": _bytes(profile.flash_bytes, flash, profile.code_bytes, "code"),
            "RAM": _bytes(profile.ram_bytes, ram, profile.stack_bytes, "stack"),
        }
    )


def _cycles(profile: Profile) -> str:
    if not profile.cycles:
        return ""
    if profile.wait_cycles is not None:
        method = f"predicted, of which {profile.wait_cycles / profile.cycles:.0%} wait for flash"
    elif TARGETS[profile.target].cluster:
        method = "of the RTL with modelled memory"
    else:
        method = "modelled with no wait states"
    return f"{profile.cycles:,}, {method}"


def show_fit(analysis: Analysis) -> None:
    if analysis.fits is None:
        line("\nTo see whether it fits, give --ram and --flash, or --linker-script.", "dim")
        return
    ram = analysis.ram_bytes or analysis.arena_bytes + analysis.state_bytes
    flash = analysis.flash_bytes or analysis.weight_bytes
    uses = [("RAM", ram, analysis.ram_budget), ("flash", flash, analysis.flash_budget)]
    if analysis.shared_region:
        uses = [("the region that RAM and flash share", ram + flash, analysis.shared_region)]
    shares = [
        f"{used / max(budget, 1):.0%} of {budget:,} bytes of {memory}"
        for memory, used, budget in uses
        if budget is not None
    ]
    verdict, colour = ("fits", "green") if analysis.fits else ("does not fit", "red")
    line(f"\nThe model {verdict}: {', and '.join(shares)}.", colour)
    if analysis.shrunk_layers:
        line(f"That is with 4-bit or pruned weights in {', '.join(analysis.shrunk_layers)}.")


def show_outputs(build: Build, profile: Profile) -> None:
    import numpy as np

    from capsc.compiler.validation.buffers import Buffer

    for port, output, values in zip(build.outputs, build.meanings, profile.outputs, strict=True):
        buffer = Buffer.from_json(port)
        real = buffer.decode(np.reshape(values, (1, *buffer.stored_shape)))
        winner = output.classify(real)
        what = "class" if output.has_classes else "largest at index"
        verdict = "" if winner is None else f": {what} {winner[0]}"
        if winner is not None and len(_classes(build)) == output.class_count:
            verdict += f" ({_classes(build)[winner[0]]})"
        shown = " ".join(f"{value:.3g}" for value in real.flat[:_SHOWN_VALUES])
        line(f"\nOutput '{buffer.name}' {list(buffer.shape)}{verdict}", "bold")
        line(shown + (" ..." if real.size > _SHOWN_VALUES else ""))


def show_targets() -> None:
    targets = new_table("Target", "Processor", "Kernels")
    for target in TARGETS.values():
        targets.add_row(target.name, target.description, target.family)
    boards = new_table("Board", "Target", "MHz", "Wait states", "Caches, bytes")
    for board in BOARDS.values():
        figures = map(str, (board.mhz, board.flash.wait_states))
        boards.add_row(board.name, board.target, *figures, _caches(board))
    out.print(targets, "", boards)
    line("\n--board predicts the time on one of these, or on a board that a file describes.", "dim")


def _caches(board: BoardSpec) -> str:
    caches = {"code": board.code_cache, "data": board.data_cache, "unified": board.unified_cache}
    return ", ".join(f"{cache.bytes:,} {use}" for use, cache in caches.items() if cache)


def _bytes(total: int | None, main: str, rest: int | None, what: str) -> str:
    if total:
        return f"{total:,} bytes: {main}, {rest:,} of {what}"
    return f"{main.replace(' of ', ' bytes of ', 1)}, plus {what}"


def _squeeze(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1] or [1]
