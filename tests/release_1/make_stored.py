"""Makes stored.zip. It runs with release 1 installed, and not with today's code: see README.md."""

import contextlib
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import onnx
from click.testing import CliRunner

from capsc import cli
from support.capsnets import CapsNet
from support.dialects import Dialect, Layer

CALIB = "--calib data.npz --preprocess x/128-1"
COMMANDS = {
    f"convert model.onnx -o converted.onnx {CALIB}": None,
    f"model.onnx -t cortex-m4 -o native --choices edited.json {CALIB}": None,
    f"model.onnx -t cortex-m4 -o cmsis_nn --kernels cmsis-nn {CALIB}": None,
    "run native --input data.npz --json": "run.json",
    "validate native --data data.npz --limit 4 --json": "validate.json",
    f"analyze model.onnx -t cortex-m4 --ram 64K --json {CALIB}": "analyze.json",
    "run missing --input data.npz --json": "error.json",
}
"""Each, and the file that keeps what it prints."""


class EveryOp(CapsNet):
    """Two routed layers, and beside them further outputs that take the other ops."""

    def head(self, v):
        g = self.g
        a, b = (self.conv("x", 2, 4, 1, relu) for relu in (True, False))
        total = g("Add", a, b)
        small = g("MaxPool", total, kernel_shape=[2, 2], strides=[2, 2])
        large = g("Resize", small, "", [1.0, 1.0, 2.0, 2.0], mode="linear")
        mean = g("Flatten", g("GlobalAveragePool", self.conv("x", 2, 4, 1, True)))
        peak = g("Flatten", g("GlobalMaxPool", self.conv("x", 2, 4, 1, True)))
        return super().head(v) | {
            "pooled": g("AveragePool", large, kernel_shape=[2, 2], strides=[2, 2]),
            "joined": g("Concat", g("Sigmoid", small), small, axis=1),
            "gated": g("Tanh", g.with_axes("ReduceSum", g("Mul", a, b), [1, 2])),
            "flipped": g("Slice", small, [-1], [-9], [3], [-1]),
            "shares": g("Softmax", mean, axis=1),
            "best": g("ArgMax", peak, axis=1),
        }


def write_inputs(folder):
    layers = Layer(outputs=4, size=4), Layer(outputs=3, size=4, attention=True)
    model = EveryOp(Dialect(front="conv2d", capsules=2, batch=1, layers=layers)).build()
    model.graph.output[-1].type.tensor_type.elem_type = onnx.TensorProto.INT64
    onnx.save(onnx.shape_inference.infer_shapes(model), folder / "model.onnx")
    rng = np.random.default_rng(0)
    x, y = rng.integers(0, 256, (12, 2, 9, 7), np.uint8), rng.integers(0, 3, 12)
    np.savez(folder / "data.npz", x=x, y=y)


def capsc(folder, command):
    print("capsc", command, flush=True)
    with contextlib.chdir(folder):
        result = CliRunner().invoke(cli.main, command.split())
    assert result.exit_code == ("missing" in command), result.output
    return result.stdout_bytes


def write_choices(folder):
    """Edit a build's choices, as a user would: narrow and prune the first routing."""
    capsc(folder, f"model.onnx -t host -o plain {CALIB}")
    text = (folder / "plain/choices.json").read_text()
    before = '"bits": 8, "pruned": 0, "of": 12}'
    assert before in text
    (folder / "edited.json").write_text(text.replace(before, '"bits": 4, "pruned": 4, "of": 12}'))
    shutil.rmtree(folder / "plain")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_inputs(folder)
        write_choices(folder)
        for command, printed in COMMANDS.items():
            stdout = capsc(folder, command)
            if printed:
                (folder / printed).write_bytes(stdout)
        with zipfile.ZipFile(
            Path(__file__).with_name("stored.zip"), "w", zipfile.ZIP_DEFLATED
        ) as archive:
            for path in sorted(folder.rglob("*")):
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    main()
