"""int8 LSTM layers on Cortex-M4, beside CMSIS-NN's. Their weights are random."""

import json
import tempfile
from dataclasses import astuple, dataclass
from pathlib import Path

import click
import numpy as np
import onnx_ir as ir

import capsc
from benchmarks import tables
from benchmarks.library_lstm import CELL, HIDDEN, INPUT, Int8Lstm, LibraryLstm
from benchmarks.speed import CMSIS_NN
from capsc import runners
from capsc.backends.emit.program import Naming
from capsc.compiler.folder import manifest
from capsc.compiler.settings import Settings
from capsc.ir.builder import Builder
from capsc.ir.graph import Array, new_model, shape_of
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.ops.recurrence import STATE_QPARAMS_KEY
from capsc.ir.ports import Port, set_port
from capsc.ir.quantization import set_qparams, set_weight_scales
from capsc.ir.targets import TARGETS

PAGE = "recurrent.md"
_TARGET = "cortex-m4"
_TOLERANCE = 2
"""In steps of the output. The two round their gates differently."""


@dataclass(frozen=True)
class Sizes:
    steps: int
    inputs: int
    units: int

    def __str__(self) -> str:
        return f"{self.steps} × {self.inputs} to {self.units}"

    def lstm(self) -> Int8Lstm:
        """With weights that give the gates' sums a deviation of about 1."""
        rng, depths = np.random.default_rng(0), (self.inputs, self.units)
        first, second = (
            rng.normal(0, 40, (4, self.units, depth)).round().clip(-127, 127).astype(np.int8)
            for depth in depths
        )
        bias = rng.integers(-5000, 5000, (4, self.units)).astype(np.int32)
        scales = 1.5 / 40 / np.sqrt(depths)
        return Int8Lstm(input_weights=first, weights=second, bias=bias, scales=scales)


LAYERS = Sizes(28, 28, 20), Sizes(16, 40, 64), Sizes(1, 257, 128)


@dataclass(frozen=True)
class Comparison:
    cycles: int
    library_cycles: int
    equal_share: float
    """Of the output values."""


def measure(sizes: Sizes) -> Comparison:
    op, rng = sizes.lstm(), np.random.default_rng(1)
    x = rng.integers(-128, 128, (1, sizes.steps, sizes.inputs)).astype(np.int8)
    build = capsc.compile(ir.to_proto(_as_imported(op, sizes)), _TARGET)
    ours = build.profile(INPUT.dequantize(x)[None], preprocess="x")
    cycles, output = _by_library(op, x)
    errors = np.abs(np.frombuffer(output, np.int8) - np.array(ours.outputs[0]))
    if errors.max() > _TOLERANCE:
        raise click.ClickException(f"LSTM {sizes} differs from CMSIS-NN's by {errors.max()}.")
    return Comparison(ours.cycles or 0, cycles, float((errors == 0).mean()))


def _as_imported(op: Int8Lstm, sizes: Sizes) -> ir.Model:
    """The float graph, with its quantization parameters, that a TFLite file of it would give."""
    model, (steps, inputs, units) = new_model("lstm"), astuple(sizes)
    b = GraphBuilder(model.graph)
    x, y = b.new_tensor("x", (1, steps, inputs)), b.new_tensor("y", (1, steps, units))
    set_qparams(x, INPUT)
    set_qparams(y, HIDDEN)
    operands = [b.new_tensor("steps", (steps, 1, inputs))]
    b.emit("Transpose", [x], operands, "time_first", {"perm": [1, 0, 2]})
    for weights, scale in zip((op.input_weights, op.weights), op.scales, strict=True):
        real = (weights * scale).astype(np.float32).reshape(1, 4 * units, -1)
        operands.append(b.new_constant("weights", real))
        set_weight_scales(operands[-1], np.full(4 * units, scale))
    bias = np.pad(op.bias.ravel() * op.scales[0] * INPUT.scale, (0, 4 * units))
    operands.append(b.new_constant("bias", bias.astype(np.float32)[None]))
    sequence = b.new_tensor("sequence", (steps, 1, 1, units))
    b.emit("LSTM", operands, [sequence], "lstm", {"hidden_size": units})
    grids = [[each.scale, each.zero_point, each.bits] for each in (HIDDEN, CELL)]
    model.graph[-1].metadata_props[STATE_QPARAMS_KEY] = json.dumps(grids)
    b.emit("Reshape", [sequence, b.new_constant("shape", np.array(shape_of(y)))], [y], "reshape")
    model.graph.inputs.append(x)
    model.graph.outputs.append(y)
    return model


def _by_library(op: Int8Lstm, x: Array) -> tuple[int, bytes]:
    """The cycles of CMSIS-NN's LSTM, and its output."""
    builder, settings = Builder("lstm"), Settings(TARGETS[_TARGET], kernels="cmsis-nn")
    builder.graph.outputs.append(builder.add(op, [builder.input("x", x.shape, INPUT)], HIDDEN, "y"))
    for value in (*builder.graph.inputs, *builder.graph.outputs):
        set_port(value, Port(str(value.name), shape_of(value), (0, 1, 2)))
    backend = LibraryLstm(settings.target)
    plan = backend.planner(builder.model).fastest()
    program = backend.generate(builder.model, plan, Naming())
    described = json.loads(manifest.encode(manifest.describe(program, plan, settings, {})))
    with tempfile.TemporaryDirectory() as folder:
        for path, text in program.files.items():
            Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, path).write_text(text, "utf-8")
        with runners.load(Path(folder), described, library=CMSIS_NN) as device:
            profile = device.profile([x.tobytes()])
    return profile.total.cycles or 0, profile.outputs[0]


def main() -> None:
    rows = []
    for sizes in LAYERS:
        ours, library, equal = astuple(measure(sizes))
        rows.append((str(sizes), ours, library, f"{library / ours:.2f}×", f"{equal:.1%}"))
    titles = ("Steps × inputs to units", "capsc", "CMSIS-NN", "Lead", "Equal outputs")
    tables.publish(PAGE, "lstm", titles, rows)
