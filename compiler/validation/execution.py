"""Three ways to run a build: its C on the target, its integer reference and its float source."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir
from google.protobuf.message import DecodeError

from capsc import runners
from capsc.compiler import data_schema
from capsc.compiler.folder.files import COMPILE_AGAIN, Files, write_folder
from capsc.compiler.validation.buffers import Buffer
from capsc.frontends.data import Schema, open_samples
from capsc.ir.data import Batch, Samples
from capsc.ir.errors import CapscError, UsageError
from capsc.ir.graph import Array
from capsc.ir.outputs import Output, describe_outputs
from capsc.ir.session import Session
from capsc.passes.tune.attribution import Attribution, Blame
from capsc.runners.manifest import layer_outputs
from capsc.runners.reference import Reference

_BATCH = 64
"""Samples run together: enough to spread NumPy's overhead, few enough to hold in memory."""


class Executor:
    """Each way is set up on first use. `stored` holds each input in its C type and layout."""

    def __init__(self, files: Files, manifest: runners.Manifest, library: Path | None) -> None:
        self._files, self.manifest, self._library = files, manifest, library
        self.inputs = [Buffer.from_json(port) for port in manifest["inputs"]]
        self.outputs = [Buffer.from_json(port) for port in manifest["outputs"]]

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
        described = {x.name: x for x in describe_outputs(self._graph("onnx/float.onnx"))}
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

    def reference(self, stored: Sequence[Array]) -> list[Array]:
        return self._reference(self._feeds(stored))

    def reference_layers(self, stored: Sequence[Array]) -> list[Array]:
        """Every output of every layer, in the order of `Device.trace`."""
        tensors = [y["tensor"] for layer in self.manifest["layers"] for y in layer_outputs(layer)]
        return Reference(self._integer, tensors)(self._feeds(stored))

    def floats(self, batch: Batch) -> list[Array]:
        """The float model's outputs."""
        samples = zip(*batch.inputs.values(), strict=True)
        results = [self._float(dict(zip(batch.inputs, x, strict=True))) for x in samples]
        return [np.stack([result[buffer.name] for result in results]) for buffer in self.outputs]

    def blames(self, samples: Samples) -> list[Blame]:
        """The error that each input and each layer adds to the outputs."""
        source, quantized = self._graph("onnx/float.onnx"), self._graph("onnx/quantized.onnx")
        return Attribution(source, quantized).measure(quantized, samples)

    def _feeds(self, stored: Sequence[Array]) -> dict[str, Array]:
        return {buffer.tensor: x for buffer, x in zip(self.inputs, stored, strict=True)}

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self._integer, [buffer.tensor for buffer in self.outputs])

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
