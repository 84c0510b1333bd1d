"""Which frames of each tensor a run computes, and which it takes from earlier runs.

Frames are numbered within the tensor's own window, so branches need no aligning: a delay shows as
a reader that wants older frames. A frame is *steady* if no padding went into it. A steady frame
is, bit for bit, what the frame `hop` places later was in the last run.
"""

from dataclasses import dataclass

import onnx_ir as ir

from capsc.ir.graph import activations
from capsc.ir.ops import ConversionOp, op_of
from capsc.passes.slide.frames import Filter, Frames
from capsc.passes.slide.rules import WHOLE_WINDOW, filter_of


@dataclass
class Track:
    """A tensor that has a time axis."""

    frames: Frames
    hop: int
    """The frames that it moves on by in each run."""
    steady: range
    cause: str = ""
    """Why the other frames are not steady."""
    held: range = range(0)
    """The frames that its readers need."""
    computed: range = range(0)
    """The last of those, which each run makes. Any others come from a history."""

    @property
    def all(self) -> range:
        return range(self.frames.count)

    @property
    def is_streamed(self) -> bool:
        return self.held[0] in self.steady and self.held[-1] in self.steady

    def hold(self, frames: range) -> None:
        both = [frames, self.held or frames]
        self.held = range(min(x[0] for x in both), max(x[-1] for x in both) + 1)


class Schedule:
    """For a graph with one input, of which `hop` frames are new in each run."""

    def __init__(self, graph: ir.Graph, frames: Frames, hop: int) -> None:
        self._graph, first = graph, Track(frames, hop, range(frames.count))
        self.tracks = {graph.inputs[0]: first}
        self.filters: dict[ir.Node, Filter] = {}
        """A node with none runs as it is, on whole tensors."""
        self._refusals: dict[ir.Node, str] = {}
        for node in graph:
            self._follow(node)
        for value in filter(self.tracks.__contains__, graph.outputs):
            self.tracks[value].hold(self.tracks[value].all)
        for node in reversed(graph):
            self._demand(node)
        first.computed = first.all[-hop:]
        first.hold(first.computed)

    def reads(self, node: ir.Node) -> range:
        """The frames of each input that a node with a filter takes."""
        count = self.tracks[activations(node)[0]].frames.count
        return self.filters[node].reads(self.tracks[node.outputs[0]].computed, count)

    def left(self) -> dict[str, str]:
        """By name, the layers at which streaming ends, each with the reason."""
        found = {}
        for node in self._graph:
            inputs = [self.tracks[x] for x in activations(node) if x in self.tracks]
            if not any(x.is_streamed and len(x.all) > 1 for x in inputs):
                continue
            if (track := self.tracks.get(node.outputs[0])) is None:
                found[_layer_name(node)] = self._refusals[node]
            elif len(track.all) == 1 and self.filters[node].span >= len(inputs[0].all):
                found[_layer_name(node)] = WHOLE_WINDOW
            elif not track.is_streamed:
                found[_layer_name(node)] = track.cause
        return found

    def _follow(self, node: ir.Node) -> None:
        """Find the track of the node's output from those of its inputs."""
        inputs = [self.tracks[x] for x in activations(node) if x in self.tracks]
        paces = {(x.frames.axis, x.frames.count, x.hop) for x in inputs}
        found: Filter | str = "its inputs do not move on together"
        if len(inputs) == len(activations(node)) and len(paces) == 1 and len(inputs[0].all) > 1:
            found = filter_of(node, inputs[0].frames)
        if isinstance(found, str):
            self._refusals[node] = found
            return
        hop, cause = inputs[0].hop, next((x.cause for x in inputs if x.cause), "")
        shared = range(max(x.steady.start for x in inputs), min(x.steady.stop for x in inputs))
        steady = found.made_from(shared)
        if hop % found.stride and found.output.count > 1:
            steady = range(0)
            cause = f"its stride is {found.stride}, and its input moves on by {hop} in each run"
        elif len(found.made_from(inputs[0].all)) < found.output.count:
            cause = "it pads the window, so the frames at the edge are different in each run"
        self.filters[node] = found
        self.tracks[node.outputs[0]] = Track(
            found.output, max(hop // found.stride, 1), steady, cause
        )

    def _demand(self, node: ir.Node) -> None:
        """Settle what the node computes, now that its readers have said what they need."""
        if track := self.tracks.get(node.outputs[0]):
            op = op_of(node)
            if isinstance(op, ConversionOp) and track.steady == track.all:
                track.hold(track.all[-track.hop :])  # so no history has the port's own type
            is_kept = track.is_streamed and op is not None  # a Reshape shares its input's history
            track.computed = track.held[-track.hop :] if is_kept else track.held
        for value in filter(self.tracks.__contains__, activations(node)):
            self.tracks[value].hold(self.reads(node) if track else self.tracks[value].all)


def _layer_name(node: ir.Node) -> str:
    """A Reshape is no layer, so its reader stands for it."""
    while op_of(node) is None and (readers := node.outputs[0].consumers()):
        node = readers[0]
    return node.name or ""
