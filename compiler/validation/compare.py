"""Comparing the target's outputs with the integer reference, the float model and the labels."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from capsc.compiler.validation.buffers import join_samples, split_samples
from capsc.compiler.validation.diagnosis import Loss, rank
from capsc.compiler.validation.execution import Executor
from capsc.compiler.validation.predictions import Predictions
from capsc.compiler.validation.scoring import JobFigures, Score
from capsc.ir.data import Samples
from capsc.ir.graph import Array
from capsc.runners.board import Board
from capsc.runners.manifest import layer_outputs

Progress = Callable[[int, int], None]
"""Called with the number of samples that are done, and the number in all."""


@dataclass(frozen=True)
class Mismatch:
    """Where the target first differs from the reference."""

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
class Validation(JobFigures):
    """What `validate` finds. It has the fields of `JobFigures` too."""

    target: str
    samples: int
    mismatches: int
    """Samples in which any output byte of the target differs from the reference."""
    snr_db: dict[str, float | None]
    """The signal-to-noise ratio of each output of the target against float, about the mean."""
    worst_channel: dict[str, int | None]
    worst_db: dict[str, float | None]
    """The same ratio in each output's worst channel, if it has several that vary."""
    varies: dict[str, bool]
    """Where an output is the same in every sample, its ratio is about zero instead."""
    first_mismatch: Mismatch | None
    layers: list[LayerCheck]
    losses: list[Loss]
    """The inputs and the layers, by the error that each adds on the first few samples."""
    board: BoardFigures | None = None


def validate(
    executor: Executor,
    samples: Samples,
    progress: Progress,
    board: Board | None = None,
    predictions: Predictions | None = None,
) -> Validation:
    outputs = executor.outputs
    score = Score(executor.meanings)
    done = mismatches = 0
    first: tuple[int, list[Array]] | None = None
    earlier: list[list[Array]] = []
    with executor.target(board) as target:
        reference, source = executor.reference(), executor.floats()
        for batch, stored in executor.batches(samples):
            results: list[list[bytes]] = []
            with target.running(split_samples(stored)) as running:
                expected, floats = split_samples(reference(stored)), source(batch)
                for result in running:
                    results.append(result)
                    progress(done + len(results), len(samples))
            wrong = [at for at, wanted in enumerate(expected) if results[at] != wanted]
            if wrong and not first:
                own = [x[0 if executor.has_state else wrong[0] : wrong[0] + 1] for x in stored]
                first = done + wrong[0], [*map(np.concatenate, zip(*earlier, own, strict=True))]
            earlier += [stored] if executor.has_state and not first else []
            done, mismatches = done + len(results), mismatches + len(wrong)
            arrays = zip(outputs, join_samples(outputs, results), strict=True)
            got = [buffer.decode(x) for buffer, x in arrays]
            score.add(got, floats, batch)
            if predictions:
                predictions.add(got)
    mismatch, differing = locate_mismatch(executor, *first) if first else (None, {})
    if board and mismatch and not mismatch.layer:
        mismatch = replace(mismatch, detail="the board differs, though the simulator is right")
    closeness = score.closeness()
    return Validation(
        **vars(score.figures()),
        target=executor.manifest["target"],
        samples=done,
        mismatches=mismatches,
        snr_db={each.name: each.snr_db for each in closeness},
        worst_channel={each.name: each.worst_channel for each in closeness},
        worst_db={each.name: each.worst_db for each in closeness},
        varies={each.name: each.varies for each in closeness},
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


def locate_mismatch(
    executor: Executor, sample: int, stored: list[Array]
) -> tuple[Mismatch, dict[int, int]]:
    """Trace one sample: the first layer that differs, and how many values differ in each.

    It is the last in `stored`. Those before it are the steps that bring a state to that point.
    """
    *earlier, inputs = split_samples(stored)
    with executor.pool.device() as device:
        device.replay(earlier)
        traced = device.trace(inputs)
    pairs = zip(traced, executor.reference_layers(stored), strict=True)
    first, differing = None, Counter[int]()
    for index, layer in enumerate(executor.manifest["layers"]):
        outputs = layer_outputs(layer)
        for output in outputs:
            data, (wanted,) = next(pairs)
            got = np.frombuffer(data, wanted.dtype).reshape(wanted.shape)
            differing[index] += int(np.sum(got != wanted))
            if differing[index] and not first:
                which = f"in its output '{output['tensor']}', " if len(outputs) > 1 else ""
                first = Mismatch(sample, layer["name"], which + _describe(got, wanted))
    unlocated = Mismatch(sample, None, "the outputs differ, though each traced layer is right")
    return first or unlocated, differing


def _describe(got: Array, wanted: Array) -> str:
    places = np.argwhere(got != wanted)
    at = tuple(places[0].tolist())
    return (
        f"{len(places):,} of its {got.size:,} values differ; "
        f"at {list(at)} the target has {got[at]} and the reference {wanted[at]}"
    )
