"""A classifier's class labels, which move out of the graph and into the model's metadata.

A ZipMap's result becomes the scores that go into it, and a label its position among the classes.
"""

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import onnx
import onnx_ir as ir

from capsc.frontends.onnx.ml import ML_DOMAIN
from capsc.frontends.onnx.source import reads
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import name_of, shape_of

CLASSES_KEY = "ai.capsc.classes"
"""In a model's metadata: a JSON list of the names of its classes, in the order of its scores."""

_CLASSIFIERS = ("LinearClassifier", "SVMClassifier")
_LOOKUPS = ("ArrayFeatureExtractor", "Gather")
_CARRIERS = ("Cast", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
_LABEL_TYPES = (ir.DataType.INT32, ir.DataType.INT64, ir.DataType.STRING)


class Labels:
    """`proto` is the source without its labels. The source itself is not edited."""

    def __init__(self, source: onnx.ModelProto) -> None:
        self.proto = source
        self._classes: list[str] = []
        self._renumbered: set[str] = set()
        """The tensors that held numbers as labels, and now hold other numbers."""
        self._readers: dict[str, list[onnx.NodeProto]] = defaultdict(list)
        self._positions: set[str] = set()
        """The tensors that hold the result of an ArgMax."""
        if any(n.domain == ML_DOMAIN or n.op_type == "ArgMax" for n in source.graph.node):
            self.proto = onnx.ModelProto()
            self.proto.CopyFrom(source)
            self._strip_all(self.proto.graph)

    def record(self, model: ir.Model) -> None:
        """Name the classes in `model`, unless it was cut short of them."""
        outputs = model.graph.outputs
        sizes = {math.prod(shape_of(value)) for value in outputs}
        if self._classes and not sizes.isdisjoint((1, len(self._classes))):
            model.metadata_props[CLASSES_KEY] = json.dumps(self._classes)
        for name in self._renumbered.intersection(map(name_of, outputs)):
            warnings.warn(
                f"Output '{name}' gives the position of the class, from 0, in the model's list "
                f"of labels: {', '.join(self._classes)}.",
                CapscWarning,
                stacklevel=2,
            )

    def _strip_all(self, graph: onnx.GraphProto) -> None:
        for node in graph.node:
            for name in set(reads(node)):
                self._readers[name].append(node)
        for node in graph.node:
            self._positions.update(self._carried(node)[0] if node.op_type == "ArgMax" else ())
        for node in graph.node:
            with suppress(TypeError, ValueError):  # the tracer refuses a damaged table by name
                self._strip(node)

    def _strip(self, node: onnx.NodeProto) -> None:
        stated = [each for each in node.attribute if each.name.startswith("classlabels_")]
        labels = [label for each in stated for label in (*each.ints, *each.strings)]
        if node.domain == ML_DOMAIN and node.op_type == "ZipMap":
            self._classes = self._classes or _as_text(labels)
            node.op_type, node.domain = "Identity", ""
            del node.attribute[:]
        elif node.op_type in _CLASSIFIERS and labels and self._renumber(node, labels):
            for attribute in stated:
                node.attribute.remove(attribute)
            positions = list(range(len(labels)))
            node.attribute.append(onnx.helper.make_attribute("classlabels_ints", positions))
        elif node.op_type in _LOOKUPS and (table := self._label_table(node)):
            labels = onnx.numpy_helper.to_array(table).tolist()
            if self._renumber(node, labels):
                positions_array = np.arange(len(labels), dtype=np.int64)
                table.CopyFrom(onnx.numpy_helper.from_array(positions_array, table.name))

    def _label_table(self, node: onnx.NodeProto) -> onnx.TensorProto | None:
        """The list of labels that only `node` reads, at the position that an ArgMax found."""
        graph = self.proto.graph
        if len(node.input) != 2 or len(self._readers[node.input[0]]) != 1:
            return None
        if node.input[1] not in self._positions:
            return None
        tables = (tensor for tensor in graph.initializer if tensor.name == node.input[0])
        return next((t for t in tables if len(t.dims) == 1 and t.data_type in _LABEL_TYPES), None)

    def _renumber(self, node: onnx.NodeProto, labels: Sequence[object]) -> bool:
        """Whether `node` may give positions for its `labels`: nothing computes with them."""
        names, readers = self._carried(node)
        if any(reader.op_type not in _CARRIERS for reader in readers):
            return False
        ends = {value.name for value in self.proto.graph.output}
        for reader in readers:
            for to in (attribute for attribute in reader.attribute if attribute.name == "to"):
                if to.i == ir.DataType.STRING or ends.isdisjoint(reader.output):
                    to.i = ir.DataType.INT64
        self._classes = _as_text(labels)
        if all(isinstance(label, int) for label in labels) and labels != [*range(len(labels))]:
            self._renumbered.update(names)
        return True

    def _carried(self, node: onnx.NodeProto) -> tuple[list[str], list[onnx.NodeProto]]:
        """The tensors that hold the first result of `node`, and the nodes that read them."""
        names, readers = list(node.output[:1]), []
        for name in names:
            for reader in self._readers[name]:
                readers.append(reader)
                if reader.op_type in _CARRIERS:
                    names += [result for result in reader.output if result not in names]
        return names, readers


def _as_text(labels: Sequence[object]) -> list[str]:
    return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels]
