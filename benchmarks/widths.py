"""Single 16×8 layers on Cortex-M4, beside their int8 twins and CMSIS-NN's s16 kernels.

The weights are random, so this part needs no files.
"""

import json
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
import onnx_ir as ir

from benchmarks import library_s16, tables
from benchmarks.speed import CMSIS_NN, PAGE
from capsc import runners
from capsc.backends.api import Variant
from capsc.backends.emit.program import Naming
from capsc.compiler.folder import manifest
from capsc.compiler.settings import Settings
from capsc.ir import reference
from capsc.ir.arithmetic import quantize_multipliers
from capsc.ir.builder import Builder
from capsc.ir.graph import Shape, dtype_of, shape_of
from capsc.ir.ops import QConv
from capsc.ir.plan import VariantCost
from capsc.ir.ports import Port, set_port
from capsc.ir.quantization import QuantParams
from capsc.ir.targets import TARGETS

_WEIGHT_DEVIATION = 40
"""A normal distribution whose largest of a few hundred draws is about 127."""


@dataclass(frozen=True)
class Conv:
    """A convolution that keeps the size of its image, followed by a Relu."""

    image: Shape
    """Height, width and channels."""
    window: int
    outputs: int
    groups: int = 1

    def op(self, bits: int) -> QConv:
        """With inputs and outputs of `bits`. The weights are the same for both widths."""
        rng = np.random.default_rng(0)
        shape = (self.outputs, self.window, self.window, self.image[2] // self.groups)
        weights = rng.normal(0, _WEIGHT_DEVIATION, shape).round().clip(-127, 127)
        reach = int(np.abs(weights).sum((1, 2, 3)).max()) << bits - 1
        drop, top = max(reach.bit_length() - 31, 0), (1 << bits - 1) - 1
        factor = 2**drop / (2 * _WEIGHT_DEVIATION * np.sqrt(weights[0].size))
        multiplier, shift = quantize_multipliers(np.full(self.outputs, factor))
        zero_point = -128 if bits == 8 else 0
        return QConv(
            weights=weights.astype(np.int8),
            bias=rng.integers(-1000, 1000, self.outputs).astype(np.int32),
            groups=self.groups,
            pads=(self.window // 2,) * 4,
            input_bits=None if bits == 8 else bits,
            drop=drop,
            multiplier=multiplier,
            shift=shift,
            zero_point=zero_point,
            low=zero_point,
            high=top,
            bits=bits,
        )


LAYERS = {
    "3×3, 16×16×16 to 32": Conv((16, 16, 16), 3, 32),
    "1×1, 25×5×64 to 64": Conv((25, 5, 64), 1, 64),
    "3×3, 28×28×1 to 8": Conv((28, 28, 1), 3, 8),
    "3×3, 16×16×3 to 16": Conv((16, 16, 3), 3, 16),
    "3×3, 4×4×256 to 16, sums over 32 bits": Conv((4, 4, 256), 3, 16),
    "3×3, 3×3×300 to 6, sums over 32 bits": Conv((3, 3, 300), 3, 6),
    "Depthwise 3×3, 12×12×32": Conv((12, 12, 32), 3, 32, groups=32),
    "Dense, 640 to 128": Conv((1, 1, 640), 1, 128),
}


@dataclass(frozen=True)
class Cycles:
    modelled: int
    estimated: int
    """What the planner expected, less its waits for flash, which the cycle model leaves out."""


def measure(layers: Mapping[str, Conv], bits: int, library: bool = False) -> dict[str, Cycles]:
    """One build of all the layers, each with its fastest variant. Its results are checked."""
    model = _model(layers, bits)
    settings = Settings(TARGETS["cortex-m4"], kernels="cmsis-nn" if library else "native")
    backend = library_s16.LibraryS16(settings.target) if library else settings.backend
    plan = backend.planner(model).fastest()
    program = backend.generate(model, plan, Naming())
    described = json.loads(manifest.encode(manifest.describe(program, plan, settings, {})))
    rng, limit = np.random.default_rng(0), 1 << bits - 1
    feeds = {
        str(x.name): rng.integers(-limit, limit, (1, *shape_of(x))).astype(dtype_of(x))
        for x in model.graph.inputs
    }
    with tempfile.TemporaryDirectory() as folder:
        for path, text in program.files.items():
            Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, path).write_text(text, "utf-8")
        with runners.load(Path(folder), described, library=CMSIS_NN) as device:
            profile = device.profile([x.tobytes() for x in feeds.values()])
    results = zip(layers, profile.outputs, reference.evaluate(model, feeds), strict=True)
    for name, got, wanted in results:
        error = np.abs(np.frombuffer(got, wanted.dtype).astype(int) - wanted.ravel()).max()
        if error > library_s16.TOLERANCE * library:
            raise click.ClickException(f"Layer '{name}' differs from its reference by {error}.")
    found = {
        layer.output: Cycles(cost.cycles or 0, _unstalled(plan.variants[layer]))
        for layer, cost in zip(plan.layers, profile.layers, strict=True)
    }
    return {name: found[y] for name, y in zip(layers, model.graph.outputs, strict=True)}


def _unstalled(variant: VariantCost) -> int:
    return variant.cycles - (variant.stall_cycles if isinstance(variant, Variant) else 0)


def _model(layers: Mapping[str, Conv], bits: int) -> ir.Model:
    builder, params = Builder("widths"), QuantParams(1.0, 0, bits)
    for layer in layers.values():
        x = builder.input("x", (1, *layer.image), params)
        builder.graph.outputs.append(builder.add(layer.op(bits), [x], params, "conv"))
    for value in (*builder.graph.inputs, *builder.graph.outputs):
        set_port(value, Port(str(value.name), shape_of(value), (0, 1, 2, 3)))
    return builder.model


def main() -> None:
    columns = measure(LAYERS, 8), measure(LAYERS, 16), measure(LAYERS, 16, library=True)
    rows = []
    for name in LAYERS:
        narrow, wide, library = (column[name].modelled for column in columns)
        rows.append(
            (name, narrow, wide, f"{wide / narrow:.2f}×", library, f"{library / wide:.1f}×")
        )
    titles = ("Layer", "int8", "16×8", "Ratio", "CMSIS-NN s16", "Lead")
    tables.publish(PAGE, "widths", titles, rows)
