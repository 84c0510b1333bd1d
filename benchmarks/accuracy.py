"""Accuracy on whole test sets, and what a compile takes."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import onnxruntime

import capsc
from benchmarks import cases, tables
from benchmarks.cases import Case
from capsc.compiler.validation.scoring import classify
from capsc.ir.graph import Array

_RUNS: list[tuple[Case, str, float | None]] = [
    (cases.MNIST, "", 98.83),
    (cases.MNIST, "--quant pow2", 98.83),
    (cases.MNIST, "no --calib", None),
    (cases.CIFAR, "", 78.38),
    (cases.SNORB, "", None),
]
"""A case, how it is compiled, and the accuracy of the paper's own int8 network."""
_MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024
# A child's peak starts at its parent's size, so a small process stands between.
_METER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def main() -> None:
    accuracies, costs = [], []
    for case, how, theirs in _RUNS:
        name = f"{case.name}, {how}".removesuffix(", ")
        click.echo(f"Scoring {name}", err=True)
        with tempfile.TemporaryDirectory() as scratch:
            costs.append((name, *_compile(case, how, Path(scratch))))
            build = capsc.load(Path(scratch, "out"))
        x, labels = case.samples("test")
        if labels is not None:
            got, wanted = classify(np.asarray(build.run(x))), classify(floats(case, x))
            pairs = ((wanted, labels), (got, labels), (got, wanted))
            source, ours, agreement = (100 * float(np.mean(a == b)) for a, b in pairs)
            accuracies.append((name, source, ours, agreement, theirs))
    titles = ("Network", "Float", "capsc", "Agreement", "The paper's int8")
    tables.publish("performance.md", "accuracy", titles, accuracies)
    tables.show(("Compiling, on this computer", "Seconds", "Peak MB"), costs)


def floats(case: Case, x: Array) -> Array:
    """The source model's own outputs. The cases that have labels take pixels from 0 to 1."""
    session = onnxruntime.InferenceSession(case.model)
    batches = np.array_split(x.astype(np.float32) / 255, len(x) // 100)
    name = session.get_inputs()[0].name
    return np.concatenate([session.run(None, {name: batch})[0] for batch in batches])


def _compile(case: Case, how: str, scratch: Path) -> tuple[float, int]:
    """Run the command line, and return its seconds and its peak megabytes, start-up included."""
    np.save(scratch / "calib.npy", case.samples("calib")[0])
    command: list[str | Path] = [sys.executable, "-m", "capsc", case.model, "-t", "host"]
    command += ["-o", scratch / "out", "--preprocess", case.preprocess or "x"]
    command += [] if how == "no --calib" else ["--calib", scratch / "calib.npy", *how.split()]
    start = time.monotonic()
    result = subprocess.run(
        [sys.executable, "-c", _METER, *command], capture_output=True, text=True
    )
    if result.returncode:
        raise click.ClickException(f"{case.name}: {result.stderr}")
    return time.monotonic() - start, int(result.stdout) * _MAXRSS_UNIT // 10**6
