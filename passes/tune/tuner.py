"""Quantizing with the help of calibration data, and with no training.

Each refinement (GPTQ-style rounding, then clipped ranges) is fitted to most of the samples, and is
kept only if it brings the outputs closer to float on the held-out ones.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir import reference
from capsc.ir.builder import qparams
from capsc.ir.data import InMemory, Samples
from capsc.ir.graph import Array, name_of
from capsc.ir.ops import QLoop
from capsc.ir.outputs import describe_outputs
from capsc.ir.quantization import Ranges, Scheme
from capsc.ir.state import states_of
from capsc.passes.quantize import quantize
from capsc.passes.quantize.precision import Precision
from capsc.passes.quantize.tuning import Choice, Choices, LayerTuning, Tuning
from capsc.passes.tune.clipping import clipped
from capsc.passes.tune.closeness import Closeness, compare
from capsc.passes.tune.layers import weighted_layers
from capsc.passes.tune.recording import follow
from capsc.passes.tune.statistics import gather
from capsc.passes.tune.weighing import Weighing

_BATCH = 8
_LOOP_BATCH = 64
"""The tensors of a loop's body are small, so its time goes on the calls for each step."""
_SEARCH_STRIDE = 3
"""One in so many of the held samples steers a search."""


class Tuner:
    """Makes the integer graph for any choice of widths and pruning, and measures it."""

    def __init__(
        self,
        model: ir.Model,
        ranges: Ranges,
        scheme: Scheme,
        samples: Samples | None,
        precision: Precision | None = None,
    ) -> None:
        self.model, self.scheme, self.ranges = model, scheme, ranges
        self.precision = precision or Precision()
        """What `quantize` widens, unless it is told otherwise."""
        self.baseline: list[Closeness] = []
        """The `closeness` with no choices and the first `precision`. Empty with no samples."""
        self._unclipped = ranges
        self.layers = weighted_layers(model)
        self.held: dict[str, Array] = {}
        """The inputs and float outputs of the samples that are held aside."""
        self.meanings = describe_outputs(model)
        """What each output means."""
        self._spare: dict[str, Array] = {}
        self._recording: dict[str, Array] = {}
        self._is_split = False
        self._plain = {layer.node: LayerTuning() for layer in self.layers}
        self._fitted = self._default = self._plain
        if samples is not None:
            self._refine(samples)

    def quantize(self, choices: Choices, precision: Precision | None = None) -> ir.Model:
        tuning = dict(self._default)
        for layer in self.layers:
            if (choice := choices.get(layer.name, Choice())) != Choice():
                tuning[layer.node] = replace(self._fitted[layer.node], choice=choice)
        return self._quantize(self.ranges, tuning, precision or self.precision)

    def _quantize(self, ranges: Ranges, tuning: Tuning, precision: Precision) -> ir.Model:
        """A 16-bit tensor has steps to spare, and so is never clipped."""
        wide = self._unclipped.keys() & map(name_of, precision.tensors)
        ranges = ranges | {name: self._unclipped[name] for name in wide}
        return quantize(self.model, ranges, self.scheme, tuning, precision)

    @property
    def judging(self) -> Samples:
        """The held samples by which a search compares its choices."""
        names = map(name_of, self.model.graph.inputs)
        return InMemory({name: self.held[name][::_SEARCH_STRIDE] for name in names})

    @property
    def unseen(self) -> dict[str, Array]:
        """The rest of `held`. Empty if there were too few samples to keep any from fitting."""
        if not self._is_split:
            return {}
        return {name: np.delete(x, np.s_[::_SEARCH_STRIDE], 0) for name, x in self.held.items()}

    def outputs(self, integer: ir.Model, held: Mapping[str, Array]) -> list[Array]:
        """The real outputs of a graph from `quantize`, for some of the held samples."""
        if states_of(integer.graph):
            ports = zip(
                integer.graph.outputs, follow(self.model.graph, integer, held), strict=False
            )
            return [qparams(value).dequantize(stored) for value, stored in ports]
        feeds = {name_of(v): qparams(v).quantize(held[name_of(v)]) for v in integer.graph.inputs}
        has_loop = any(node.op_type == QLoop.OP_TYPE for node in integer.graph)
        size = _LOOP_BATCH if has_loop else _BATCH
        batches = [
            reference.evaluate(integer, {name: x[at : at + size] for name, x in feeds.items()})
            for at in range(0, len(InMemory(feeds)), size)
        ]
        parts = zip(integer.graph.outputs, zip(*batches, strict=True), strict=True)
        return [qparams(value).dequantize(np.concatenate(each)) for value, each in parts]

    def closeness(self, integer: ir.Model) -> list[Closeness]:
        """How each output of a graph from `quantize` follows float. Empty with no samples."""
        return self._judge(integer, self.outputs(integer, self.held)) if self.held else []

    def verdict(self, integer: ir.Model) -> list[Closeness]:
        """As `closeness`. A model with state is judged on one long stretch of its recording."""
        if not self._recording:
            return self.closeness(integer)
        got = self.outputs(integer, self._recording)
        return compare(self.meanings, got, self._floats(self._recording))

    def _judge(self, integer: ir.Model, got: list[Array]) -> list[Closeness]:
        """From the outputs for the held samples.

        Where those leave doubt, fitted ones are added. They flatter a build, so they count only
        against it.
        """
        floats = self._floats(self.held)
        found = compare(self.meanings, got, floats)
        if not self._spare or not any(each.is_doubtful for each in found):
            return found
        ours = zip(got, self.outputs(integer, self._spare), strict=True)
        theirs = zip(floats, self._floats(self._spare), strict=True)
        more = compare(self.meanings, [*map(np.concatenate, ours)], [*map(np.concatenate, theirs)])
        return [b if b.is_poor and a.is_doubtful else a for a, b in zip(found, more, strict=True)]

    def error(self, integer: ir.Model) -> float:
        """Noise power over variance on the held samples, as `Weighing` counts it."""
        return self._error(self.outputs(integer, self.held))

    def _error(self, outputs: list[Array]) -> float:
        floats = self._floats(self.held)
        return Weighing(self.meanings, floats).noise(outputs, floats)

    def _floats(self, held: Mapping[str, Array]) -> list[Array]:
        return [held[output.name] for output in self.meanings]

    def _refine(self, samples: Samples) -> None:
        statistics = gather(self.model, samples, self.ranges, self.layers)
        self.held, self._spare = statistics.held, statistics.spare
        self._recording = statistics.recording
        self._is_split = statistics.is_split
        self.meanings = [output.given(self.held[output.name]) for output in self.meanings]
        self._fitted = {
            node: LayerTuning(input_rows=statistics.input_rows.get(node)) for node in self._plain
        }
        narrower = clipped(self.ranges, statistics.histograms, self.scheme)
        candidates = [(self.ranges, self._plain), (self.ranges, self._fitted)]
        candidates += [(narrower, self._fitted)] * (narrower != self.ranges)
        graphs = [self._quantize(*each, self.precision) for each in candidates]
        results = [self.outputs(integer, self.held) for integer in graphs]
        best = int(np.argmin([self._error(outputs) for outputs in results]))
        self.ranges, self._default = candidates[best]
        self.baseline = self._judge(graphs[best], results[best])
