"""Target against reference against float."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from capsc.compiler.validation.buffers import join_samples, split_samples
from capsc.compiler.validation.diagnosis import Loss, rank
from capsc.compiler.validation.execution import Executor
from capsc.compiler.validation.scoring import Score
from capsc.ir.data import Samples
from capsc.ir.graph import Array
from capsc.runners.board import Board

Progress = Callable[[int, int], None]
"""Called with the number of samples that are done, and the number in all."""


@dataclass(frozen=True)
class Mismatch:
    """Where the target first left the reference."""

    sample: int
    layer: str | None
    """None if every layer of the traced program is right, and only the plain one differs."""
    detail: str


@dataclass(frozen=True)
class LayerCheck:
    name: str
    op: str
    snr_db: float | None
    """Against float, on the calibration data."""
    differing: int | None
    """How many values differ from the reference in the first sample that mismatches, if any."""


@dataclass(frozen=True)
class BoardFigures:
    port: str
    cycles: int | None
    """The median inference, by the board's own counter. None if it has none."""
    retries: int
    """Messages that were sent again."""


@dataclass(frozen=True)
class Validation:
    """Percentages are None without labels, or without an output that holds classes."""

    target: str
    samples: int
    mismatches: int
    """Samples in which any output byte of the target differs from the reference."""
    accuracy: float | None
    float_accuracy: float | None
    agreement: float | None
    """How often the target's class is the float model's."""
    snr_db: dict[str, float | None]
    """Each output of the target against float."""
    first_mismatch: Mismatch | None
    layers: list[LayerCheck]
    losses: list[Loss]
    """The inputs and the layers, by the error that each adds on the first few samples."""
    board: BoardFigures | None = None


def validate(
    executor: Executor, samples: Samples, progress: Progress, board: Board | None = None
) -> Validation:
    outputs = executor.outputs
    score = Score([buffer.shape for buffer in outputs])
    done = mismatches = 0
    first: tuple[int, list[Array]] | None = None
    for batch, stored in executor.batches(samples):
        results: list[list[bytes]] = []
        with (board or executor.pool).running(split_samples(stored)) as running:
            expected, floats = executor.reference(stored), executor.floats(batch)
            for result in running:
                results.append(result)
                progress(done + len(results), len(samples))
        wrong = [at for at, wanted in enumerate(split_samples(expected)) if results[at] != wanted]
        if wrong and not first:
            first = done + wrong[0], [x[wrong[:1]] for x in stored]
        done, mismatches = done + len(results), mismatches + len(wrong)
        arrays = zip(outputs, join_samples(outputs, results), strict=True)
        score.add([buffer.decode(x) for buffer, x in arrays], floats, batch.labels)
    mismatch, differing = _locate(executor, *first) if first else (None, {})
    if board and mismatch and not mismatch.layer:
        mismatch = replace(mismatch, detail="the board differs, though the simulator is right")
    return Validation(
        target=executor.manifest["target"],
        samples=done,
        mismatches=mismatches,
        accuracy=score.percent("accuracy"),
        float_accuracy=score.percent("float_accuracy"),
        agreement=score.percent("agreement"),
        snr_db=dict(zip((buffer.name for buffer in outputs), score.snr_db(), strict=True)),
        first_mismatch=mismatch,
        layers=[
            LayerCheck(layer["name"], layer["op"], layer["snr_db"], differing.get(index))
            for index, layer in enumerate(executor.manifest["layers"])
        ],
        losses=rank(executor.blames(samples), executor.manifest),
        board=_figures(board) if board else None,
    )


def _figures(board: Board) -> BoardFigures:
    return BoardFigures(board.port, median_low(board.cycles) or None, board.retries)


def _locate(
    executor: Executor, sample: int, stored: list[Array]
) -> tuple[Mismatch, dict[int, int]]:
    """Trace one sample: the first layer that differs, and how many values differ in each."""
    with executor.pool.device() as device:
        traced = device.trace(split_samples(stored)[0])
    wanted = [x[0] for x in executor.reference_layers(stored)]
    got = [
        np.frombuffer(data, x.dtype).reshape(x.shape)
        for data, x in zip(traced, wanted, strict=True)
    ]
    differing = {index: int(np.sum(got[index] != x)) for index, x in enumerate(wanted)}
    for index, count in differing.items():
        if count:
            name = executor.manifest["layers"][index]["name"]
            return Mismatch(sample, name, _describe(got[index], wanted[index])), differing
    return Mismatch(
        sample, None, "the outputs differ, though each traced layer is right"
    ), differing


def _describe(got: Array, wanted: Array) -> str:
    places = np.argwhere(got != wanted)
    at = tuple(places[0].tolist())
    return (
        f"{len(places):,} of its {got.size:,} values differ; "
        f"at {list(at)} the target has {got[at]} and the reference {wanted[at]}"
    )
