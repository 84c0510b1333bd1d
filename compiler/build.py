"""A compiled model."""

import json
import os
from collections import deque
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from capsc.compiler import bundled_data, prediction, profiling
from capsc.compiler.folder.files import (
    COMPILE_AGAIN,
    MANIFEST,
    Files,
    read_folder,
    with_listing,
    write_folder,
)
from capsc.compiler.validation import compare as validation
from capsc.compiler.validation.buffers import join_samples, noise_for, split_samples
from capsc.compiler.validation.execution import Executor
from capsc.compiler.validation.predictions import Predictions, merge_batch
from capsc.frontends.board_file import BoardLike
from capsc.ir.errors import CapscError, UsageError
from capsc.ir.graph import Array
from capsc.ir.outputs import Output
from capsc.runners.board import Board
from capsc.runners.manifest import port_bytes, state_bytes


class Build:
    """The files of a build folder, its figures, and ways to run it on the simulated target.

    Data is a path, an array, `(x, y)` or `{input name: array}`, with one sample or many. It goes
    through the `preprocess` that the model was compiled with, unless another is given. The
    options for `reading` it are `classes`, `hop` and `resize`.
    `library` is the folder of the kernel library that the build calls, if it calls one.
    """

    def __init__(self, files: Files, library: str | os.PathLike[str] | None = None) -> None:
        self.files = with_listing(files)
        """Contents by relative path."""
        self.manifest: dict[str, Any] = json.loads(self.files[MANIFEST])
        """What model.json holds."""
        self.name: str = self.manifest["name"]
        self.target: str = self.manifest["target"]
        self.macs: int = self.manifest["macs"]
        self.weight_bytes: int = self.manifest["weight_bytes"]
        self.arena_bytes: int = self.manifest["arena_bytes"]
        self.state_bytes: int = state_bytes(self.manifest)
        """What the model keeps from one run to the next. 0 if it has no state."""
        self.ms: float | None = self.manifest.get("ms")
        """The predicted time of one inference, if the model was compiled for a board."""
        self.inputs: list[dict[str, Any]] = self.manifest["inputs"]
        self.outputs: list[dict[str, Any]] = self.manifest["outputs"]
        self.layers: list[dict[str, Any]] = self.manifest["layers"]
        self.has_test_data = bundled_data.is_available(self.files, self.manifest)
        """Whether `validate` needs no data, as for a zoo model."""
        self._executor = Executor(self.files, self.manifest, Path(library) if library else None)

    def __repr__(self) -> str:
        return (
            f"<Build '{self.name}' for {self.target}: {self.macs:,} MACs, "
            f"{self.weight_bytes:,} bytes of weights, {self.arena_bytes:,} of arena>"
        )

    @property
    def meanings(self) -> list[Output]:
        """For each output, whether and how it names a class."""
        return self._executor.meanings

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the build, all or nothing, in place of any earlier one. Other files stay."""
        write_folder(Path(folder), self.files)

    def run(
        self, x: Any, *, preprocess: str | None = None, **reading: Any
    ) -> Array | dict[str, Array]:
        """The dequantized output in the source's layout, with the samples as its batch axis.

        A model with several outputs gives them by name. One with state starts from reset, and
        takes the samples as consecutive steps.
        """
        executor, results = self._executor, list[list[bytes]]()
        samples = executor.open(x, preprocess, **reading)
        with executor.target() as target:
            for _, stored in executor.batches(samples):
                with target.running(split_samples(stored)) as running:
                    results += running
        arrays = zip(executor.outputs, join_samples(executor.outputs, results), strict=True)
        named = {buffer.name: merge_batch(buffer.decode(stored)) for buffer, stored in arrays}
        return named if len(named) > 1 else named.popitem()[1]

    def profile(
        self,
        x: Any = None,
        *,
        sample: int = 0,
        preprocess: str | None = None,
        board: BoardLike | None = None,
        by_layer: bool = True,
        **reading: Any,
    ) -> profiling.Profile:
        """Count one inference, on one sample of `x` or, without data, on noise.

        `bytes` and a `.bin` file are the raw input buffers, one after another.
        The time is predicted for `board`, or else for any that the model was compiled for.
        Without `by_layer` it takes half as long, and the profile has no layers.
        """
        spec = prediction.board_for(self.manifest, board)
        *earlier, inputs = self._up_to_sample(x, sample, preprocess, reading)
        with self._executor.pool.device() as device:
            device.replay(earlier)
            return profiling.measure(device, inputs, spec, by_layer)

    def validate(
        self,
        data: Any = None,
        *,
        limit: int | None = None,
        preprocess: str | None = None,
        progress: validation.Progress = lambda done, total: None,
        port: str | None = None,
        baud: int = 115200,
        timeout: float = 10,
        predictions: str | os.PathLike[str] | None = None,
        **reading: Any,
    ) -> validation.Validation:
        """Compare the target with the integer reference, with the float model and with labels.

        The default data is what came with a zoo model.
        With `port`, the target is a board that runs this build's harness on that serial line, and
        has `timeout` seconds for each inference.
        `predictions` names a .npy, .npz or .csv file for the target's outputs.
        """
        if limit is not None and limit < 1:
            raise UsageError(f"The limit is {limit}.", "Validate at least one sample.")
        saved = Predictions(Path(predictions), self.meanings, data) if predictions else None
        if data is None:
            data = bundled_data.load(self.files, self.manifest)
            preprocess = preprocess or (None if self.manifest.get("input_type") else "x")
        samples = self._executor.open(data, preprocess, limit, targets=True, **reading)
        with Board(self.manifest, port, baud, timeout) if port else nullcontext() as board:
            result = validation.validate(self._executor, samples, progress, board, saved)
        if saved:
            saved.save()
        return result

    def _up_to_sample(
        self, x: Any, sample: int, preprocess: str | None, reading: dict[str, Any]
    ) -> list[list[bytes]]:
        """The raw input buffers for `profile`, after those of the steps that lead up to it."""
        if x is None:
            return [noise_for(self._executor.inputs)]
        if isinstance(x, str | os.PathLike) and Path(x).suffix.lower() == ".bin":
            x = _read_raw(Path(x))
        if isinstance(x, bytes | bytearray):
            _check_sample(sample, 1)
            return [_split_raw(bytes(x), list(map(port_bytes, self.inputs)))]
        samples = self._executor.open(x, preprocess, limit=max(sample, 0) + 1, **reading)
        _check_sample(sample, len(samples))
        steps = (x for _, stored in self._executor.batches(samples) for x in split_samples(stored))
        return list(deque(steps, maxlen=None if self.state_bytes else 1))


def load(folder: str | os.PathLike[str], library: str | os.PathLike[str] | None = None) -> Build:
    """The build that was saved in `folder`."""
    files = read_folder(Path(folder))
    try:
        return Build(files, library)
    except (KeyError, TypeError, ValueError):
        raise CapscError(f"{Path(folder, MANIFEST)} is damaged.", COMPILE_AGAIN) from None


def _check_sample(sample: int, count: int) -> None:
    if not 0 <= sample < count:
        raise UsageError(f"The input has no sample {sample}.", "Samples are counted from 0.")


def _read_raw(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise CapscError(f"{path} cannot be read: {error.strerror}.", "Check the path.") from None


def _split_raw(data: bytes, sizes: list[int]) -> list[bytes]:
    if len(data) != sum(sizes):
        raise CapscError(
            f"The raw input has {len(data):,} bytes, but the model takes {sum(sizes):,}.",
            "Give the raw buffer of each input, one after another, or give a .npy file.",
        )
    return [data[sum(sizes[:index]) :][:size] for index, size in enumerate(sizes)]
