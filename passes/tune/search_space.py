"""The choices that would make each layer smaller, and roughly how small."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array
from capsc.ir.ops import QConv, QRouting
from capsc.ir.plan import Layer, layers_of
from capsc.passes.layout.concat import parts_of
from capsc.passes.prune.channels import CHANNEL_MULTIPLE, sole_readers
from capsc.passes.prune.zero_inputs import is_dense
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.tune.layers import Weighted

SMALLEST_SAVING = 256
"""A choice that saves fewer bytes would add about as many of code."""
_LEAST_KEPT = 0.25
"""The share of a layer's inputs that pruning always leaves."""
_PRUNING_LEVELS = 96
"""They are 1/128 of the inputs apart, from `_LEAST_KEPT` to all."""
_CHANNEL_BYTES = 8
"""An int32 bias and an int32 multiplier."""

Picks = Mapping[str, int]
"""For each layer, the index of one of its choices."""


@dataclass(frozen=True)
class Candidates:
    """One layer's choices. The first is the largest, and the last the smallest."""

    parts: list[str]
    """The layers of the source that it is made of, all of which get the same choice."""
    choices: list[Choice]
    kept: Array
    """For each choice, how many input channels or capsules are left."""
    row_bytes: Array
    """For each choice, the bytes that one output takes."""
    outputs: int
    reader: str | None
    """The layer whose pruned inputs this one need not compute."""


class SearchSpace:
    def __init__(
        self,
        layers: Sequence[Weighted],
        finished: ir.Model,
        packable: Collection[str],
        pinned: Choices,
    ) -> None:
        """`finished` is the laid-out graph with nothing pruned."""
        sources, readers = {layer.name: layer for layer in layers}, sole_readers(finished)
        self.candidates: dict[str, Candidates] = {}
        for stored in layers_of(finished.graph):
            name, parts = stored.name, parts_of(stored.node)
            if not sources.keys() >= set(parts):
                continue
            layer, (outputs, inputs, depth) = sources[parts[0]], _sizes(stored)
            can_gather = layer.unit == "capsules" or is_dense(stored)
            # The parts of a merged convolution would each prune other channels.
            can_lose = (can_gather or name in readers.values()) and len(parts) == 1
            worth_it = layer.units and can_lose and layer.weights >= 2 * SMALLEST_SAVING
            counts = [0, *(_pruning_levels(layer, inputs) if worth_it else [])]
            widths = (8, 4) if name in packable else (8,)
            choices = [Choice(bits, count) for bits in widths for count in counts]
            if any(part in pinned for part in parts):
                choices = [pinned.get(name, Choice())]
            kept = np.array([min((layer.units or inputs) - c.pruned, inputs) for c in choices])
            row_bytes = kept * depth * np.array([c.bits / 8 for c in choices]) + _CHANNEL_BYTES
            self.candidates[name] = Candidates(
                parts, choices, kept, row_bytes, outputs, readers.get(name)
            )
        self._pinned = pinned
        self._writers = {
            name: [
                writer
                for writer, candidates in self.candidates.items()
                if candidates.reader == name
            ]
            for name in self.candidates
        }

    @property
    def largest(self) -> Picks:
        return dict.fromkeys(self.candidates, 0)

    @property
    def smallest(self) -> Picks:
        return {name: len(candidates.choices) - 1 for name, candidates in self.candidates.items()}

    def choices(self, picks: Picks) -> Choices:
        picked = {name: self.candidates[name].choices[index] for name, index in picks.items()}
        return {**self.for_parts(picked), **self._pinned}

    def for_parts(self, choices: Choices) -> Choices:
        """The same choices under the names of the source's layers, which layout may merge."""
        return {
            part: each for name, each in choices.items() for part in self.candidates[name].parts
        }

    def size(self, picks: Picks) -> float:
        """The bytes of all the weights."""
        rows = {name: self.candidates[name].row_bytes[index] for name, index in picks.items()}
        return float(sum(self._outputs(name, picks) * row for name, row in rows.items()))

    def growth(self, picks: Picks, name: str) -> Array:
        """What each choice for that layer would add to `size`."""
        candidates = self.candidates[name]
        sizes = self._outputs(name, picks) * candidates.row_bytes
        for writer in self._writers[name]:
            sizes = sizes + candidates.kept * self.candidates[writer].row_bytes[picks[writer]]
        return np.asarray(sizes - sizes[picks[name]])

    def added_cycles(self, name: str, cycles: Mapping[int, Mapping[str, int]]) -> Array:
        """What each choice for that layer would add to the time, given each layer's at each width.

        A layer's time goes with its inputs, and so does that of the layers which make them.
        """
        candidates = self.candidates[name]
        plain = cycles[8].get(name, 0)
        own = np.array([cycles[choice.bits].get(name, plain) for choice in candidates.choices])
        writers = sum(cycles[8].get(writer, 0) for writer in self._writers[name])
        total = (own + writers) * candidates.kept / candidates.kept[0]
        return np.asarray(total - total[0])

    def _outputs(self, name: str, picks: Picks) -> int:
        reader = self.candidates[name].reader
        if reader not in self.candidates:
            return self.candidates[name].outputs
        return int(self.candidates[reader].kept[picks[reader]])


def _sizes(layer: Layer) -> tuple[int, int, int]:
    """Its outputs, its inputs, and the weights between one of each."""
    op = layer.op
    if isinstance(op, QRouting):
        inputs, outputs, size, input_size = op.weights.shape
        return outputs * size, inputs, input_size
    assert isinstance(op, QConv)
    return len(op.weights), op.weights.shape[3], op.window[0] * op.window[1]


def _pruning_levels(layer: Weighted, live: int) -> list[int]:
    """The numbers of inputs to prune, rising. All but `live` of them are already removed."""
    multiple = CHANNEL_MULTIPLE if layer.unit == "channels" else 1
    kept = (
        np.ceil(np.linspace(_LEAST_KEPT, 1, _PRUNING_LEVELS + 1) * live / multiple).astype(int)
        * multiple
    )
    return sorted({layer.units - count for count in kept.tolist() if count < live})
