"""Three ways to run a build: its C on the target, its integer reference and its float source."""

import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir
from google.protobuf.message import DecodeError

from capsc import runners
from capsc.compiler import data_schema, sliding
from capsc.compiler.folder.files import COMPILE_AGAIN, Files, write_folder
from capsc.compiler.validation.buffers import Buffer
from capsc.frontends.data import Schema, open_samples
from capsc.ir.data import Batch, Samples
from capsc.ir.errors import CapscError, UsageError
from capsc.ir.graph import Array, name_of
from capsc.ir.outputs import Output, describe_outputs
from capsc.ir.session import Session
from capsc.ir.sliding import Slide, WindowedSamples, Windows
from capsc.ir.state import Stepper, states_of
from capsc.passes.tune.attribution import Attribution, Blame
from capsc.runners.board import Board
from capsc.runners.device import Device
from capsc.runners.manifest import layer_outputs, state_bytes
from capsc.runners.reference import Reference

_BATCH = 64
"""Samples run together: enough to spread NumPy's overhead, few enough to hold in memory."""


class Executor:
    """Each way is set up on first use. `stored` holds each input in its C type and layout."""

    def __init__(self, files: Files, manifest: runners.Manifest, library: Path | None) -> None:
        self._files, self.manifest, self._library = files, manifest, library
        self.inputs = [Buffer.from_json(port) for port in manifest["inputs"]]
        self.outputs = [Buffer.from_json(port) for port in manifest["outputs"]]
        self.has_state = bool(state_bytes(manifest))
        self._slide = Slide.from_json(manifest["slide"]) if manifest.get("slide") else None
        """With one, the build takes steps, but its float and quantized graphs take windows."""

    def open(
        self,
        data: Any,
        preprocess: str | None,
        limit: int | None = None,
        targets: bool = False,
        **flags: Any,
    ) -> Samples:
        shapes = {buffer.name: buffer.shape for buffer in self.inputs}
        given = data_schema.take_flags(flags)
        if flags:
            raise UsageError(f"There is no option '{next(iter(flags))}'.", "See docs/python.md.")
        schema = data_schema.merged(Schema.from_manifest(self.manifest), given, self.meanings)
        if self._slide:
            schema = sliding.in_steps(schema, given.hop, self._slide)
        return open_samples(data, shapes, self._expression(preprocess), limit, targets, schema)

    def _expression(self, override: str | None) -> str | None:
        """What is left to do to the data, before it goes to the C."""
        own: str | None = self.manifest["preprocess"]
        if own is None or not self.manifest.get("input_type"):
            return override or own
        if override and "".join(override.split()) != "".join(own.split()):
            raise UsageError(
                f"This build's C does --preprocess {own!r} itself, and no other can replace that.",
                "Give the data as it is stored, or compile again with the other expression.",
            )
        return None

    @cached_property
    def meanings(self) -> list[Output]:
        """What each output means. An older folder records no kinds, and the graph's are used."""
        described = {x.name: x for x in describe_outputs(self._source)}
        outputs = []
        for port in self.manifest["outputs"]:
            if (output := described.get(port["name"])) is None:
                raise CapscError("The build's onnx/float.onnx is damaged.", COMPILE_AGAIN)
            is_logits = output.kind == "vector" and port.get("kind") == "classes"
            outputs.append(replace(output, kind="classes") if is_logits else output)
        return outputs

    def batches(self, samples: Samples) -> Iterator[tuple[Batch, list[Array]]]:
        """Each batch and its stored form. Warns once for each input that is off its range."""
        trusted = self.inputs
        for batch in samples.batches(_BATCH):
            trusted = [each for each in trusted if each.check_range(batch.inputs[each.name])]
            yield batch, [buffer.encode(batch.inputs[buffer.name]) for buffer in self.inputs]

    @cached_property
    def pool(self) -> runners.Pool:
        folder = tempfile.TemporaryDirectory(prefix="capsc-")
        load = partial(runners.load, Path(folder.name), self.manifest, library=self._library)
        pool = runners.Pool(load)
        weakref.finalize(self, folder.cleanup)
        weakref.finalize(self, pool.close)
        write_folder(Path(folder.name), self._files)
        return pool

    @contextmanager
    def target(self, board: Board | None = None) -> Iterator[runners.Pool | Board | Device]:
        """What runs the C. With state, that is one device or the board, which starts from reset."""
        if not self.has_state:
            yield board or self.pool
            return
        with nullcontext(board) if board else self.pool.device() as target:
            target.reset()
            yield target

    def reference(self) -> Callable[[Sequence[Array]], list[Array]]:
        """A function from stored inputs to stored outputs. Any state goes on from call to call."""
        return self._following([buffer.tensor for buffer in self.outputs])

    def reference_layers(self, stored: Sequence[Array]) -> list[Array]:
        """Every output of every layer for the last sample, in the order of `Device.trace`."""
        tensors = [y["tensor"] for layer in self.manifest["layers"] for y in layer_outputs(layer)]
        return self._following(tensors, last_only=True)(stored)

    def _following(
        self, tensors: list[str], last_only: bool = False
    ) -> Callable[[Sequence[Array]], list[Array]]:
        graph = self._integer.graph
        names = [*tensors, *(name_of(state.output) for state in states_of(graph))]
        reference = Reference(self._integer, names)
        if not self.has_state:
            return lambda stored: reference(self._feeds(stored))
        step = Stepper(graph, lambda x: dict(zip(names, reference(x), strict=True)), batched=True)

        def follow(stored: Sequence[Array]) -> list[Array]:
            samples = (self._feeds([x[None] for x in each]) for each in zip(*stored, strict=True))
            results = deque(map(step, samples), maxlen=1 if last_only else None)
            return [np.concatenate([each[name] for each in results]) for name in tensors]

        return follow

    def floats(self) -> Callable[[Batch], list[Array]]:
        """A function that gives the float model's outputs. Any state goes on from call to call."""
        step = Stepper(self._source.graph, self._float)
        windows = Windows(self._slide) if self._slide else None

        def follow(batch: Batch) -> list[Array]:
            batch = windows(batch) if windows else batch
            samples = zip(*batch.inputs.values(), strict=True)
            results = [step(dict(zip(batch.inputs, x, strict=True))) for x in samples]
            return [np.stack([each[buffer.name] for each in results]) for buffer in self.outputs]

        return follow

    def blames(self, samples: Samples) -> list[Blame]:
        """The error that each input and each layer adds to the outputs."""
        source, quantized = self._source, self._graph("onnx/quantized.onnx")
        samples = WindowedSamples(samples, self._slide) if self._slide else samples
        return Attribution(source, quantized).measure(quantized, samples)

    def _feeds(self, stored: Sequence[Array]) -> dict[str, Array]:
        return {buffer.tensor: x for buffer, x in zip(self.inputs, stored, strict=True)}

    @cached_property
    def _source(self) -> ir.Model:
        return self._graph("onnx/float.onnx")

    @cached_property
    def _integer(self) -> ir.Model:
        return self._graph("onnx/integer.onnx")

    @cached_property
    def _float(self) -> Session:
        return Session(self._proto("onnx/float.onnx"))

    def _graph(self, name: str) -> ir.Model:
        proto = self._proto(name)
        del proto.functions[:]  # `to_proto` writes them afresh
        return ir.serde.deserialize_model(proto)

    def _proto(self, name: str) -> onnx.ModelProto:
        try:
            proto: onnx.ModelProto = onnx.ModelProto.FromString(self._files.get(name, b""))
            if proto.graph.output and proto.opset_import:
                return proto
        except DecodeError:
            pass
        raise CapscError(f"The build's {name} is damaged.", COMPILE_AGAIN)
