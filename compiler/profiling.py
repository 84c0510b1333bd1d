"""What one inference costs."""

from dataclasses import dataclass, field

import numpy as np

from capsc import runners
from capsc.ir.boards import BoardSpec
from capsc.runners.manifest import port_dtype, state_bytes


@dataclass(frozen=True)
class LayerProfile:
    name: str
    op: str
    macs: int
    weight_bytes: int
    instructions: int | None
    cycles: int | None
    wait_cycles: int | None = field(default=None, kw_only=True)
    ms: float | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Profile:
    """A figure is None where the target's simulator cannot give it."""

    target: str
    compiler: str
    """The C compiler that the figures hold for."""
    outputs: list[list[float]]
    """For each output, its values as the C buffer holds them."""
    macs: int
    instructions: int | None
    cycles: int | None
    """Modelled, not measured on silicon. With a board, they include its waits for flash."""
    flash_bytes: int | None
    """The whole linked image: weights, tables and code."""
    weight_bytes: int
    code_bytes: int | None
    ram_bytes: int | None
    """Static RAM, which holds the arena and the state, plus the stack at its deepest."""
    arena_bytes: int
    stack_bytes: int | None
    layers: list[LayerProfile]
    state_bytes: int = field(default=0, kw_only=True)
    board: str | None = field(default=None, kw_only=True)
    """The name of the board that `cycles`, `wait_cycles` and `ms` are predicted for, if any."""
    wait_cycles: int | None = field(default=None, kw_only=True)
    """Those of the cycles in which the core waits for flash."""
    ms: float | None = field(default=None, kw_only=True)


def measure(
    device: runners.Device,
    inputs: list[bytes],
    board: BoardSpec | None = None,
    by_layer: bool = True,
) -> Profile:
    manifest, measured = device.program.manifest, device.profile(inputs, by_layer, board)
    costs = zip(manifest["layers"] if by_layer else [], measured.layers, strict=True)
    image, stack = measured.footprint, measured.stack
    return Profile(
        target=manifest["target"],
        compiler=device.program.compiler,
        outputs=[
            np.frombuffer(data, port_dtype(port)).tolist()
            for port, data in zip(manifest["outputs"], measured.outputs, strict=True)
        ],
        macs=manifest["macs"],
        instructions=measured.total.instructions,
        cycles=measured.total.cycles,
        flash_bytes=image.flash if image else None,
        weight_bytes=manifest["weight_bytes"],
        code_bytes=image.code if image else None,
        ram_bytes=image.static_ram + (stack or 0) if image else None,
        arena_bytes=manifest["arena_bytes"],
        state_bytes=state_bytes(manifest),
        stack_bytes=stack,
        layers=[_layer(layer, cost, board) for layer, cost in costs],
        board=board.name if board else None,
        wait_cycles=measured.total.waits,
        ms=_milliseconds(measured.total, board),
    )


def _layer(layer: runners.Manifest, cost: runners.Cost, board: BoardSpec | None) -> LayerProfile:
    static = layer["name"], layer["op"], layer["macs"], layer["weight_bytes"]
    ms = _milliseconds(cost, board)
    return LayerProfile(*static, cost.instructions, cost.cycles, wait_cycles=cost.waits, ms=ms)


def _milliseconds(cost: runners.Cost, board: BoardSpec | None) -> float | None:
    return None if board is None or cost.cycles is None else board.milliseconds(cost.cycles)
