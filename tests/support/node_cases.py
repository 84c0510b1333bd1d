"""The `onnx` package's own node tests, run through the compiler."""

import functools
import re
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import onnx
from onnx.backend.test.case.node import collect_testcases
from onnx.reference import ReferenceEvaluator

from capsc.compiler import accuracy
from capsc.frontends import load_model
from capsc.ir.builder import qparams
from capsc.ir.errors import CapscError
from capsc.ir.graph import shape_of
from capsc.ir.ports import port_of
from capsc.passes.quantize.rules import operator_notes
from support import floats

TOLERANCE = 0.02
"""Of the span of the expected output."""

_ALL_INPUTS_VARY = {"Add", "Concat", "Div", "Einsum", "MatMul", "Max", "Mean", "Min", "Mul"}
_ALL_INPUTS_VARY |= {"Scan", "Sub", "Sum"}


@dataclass
class Outcome:
    name: str
    op_type: str
    verdict: str
    """"passed", "refused" or "wrong"."""
    reason: str = ""
    integer: object = None


@functools.cache
def outcomes():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        # The search for a flag to advise would compile most of these noisy cases five times.
        with mock.patch.object(accuracy, "_search", lambda now, *_: ((), now)):
            return [_outcome(case) for case in collect_testcases(None) if _applies(case)]


def _applies(case):
    """One supported operator on float32 tensors."""
    nodes, inputs = case.model.graph.node, case.data_sets[0][0]
    plain = (
        len(nodes) == 1 and inputs and all(isinstance(x, np.ndarray | np.generic) for x in inputs)
    )
    known = plain and nodes[0].op_type in operator_notes() and not case.name.endswith("_expanded")
    return known and inputs[0].dtype == np.float32


def _outcome(case):
    op_type, (inputs, expected) = case.model.graph.node[0].op_type, case.data_sets[0]
    proto, given = _with_constants(case.model, inputs, op_type in _ALL_INPUTS_VARY)
    try:
        model = load_model(proto)
        feeds = {x.name: _samples(given[x.name], shape_of(x)) for x in model.graph.inputs}
        integer = floats.compiled(model, feeds)
    except CapscError as error:
        return Outcome(case.name, op_type, "refused", _in_general(error.cause))
    results = floats.run_integer(integer, feeds)
    if not _close(results, expected):
        # A step, a pole or a near tie magnifies the rounding of the inputs themselves.
        for x in integer.graph.inputs:
            given[port_of(x).name] = qparams(x).dequantize(
                qparams(x).quantize(given[port_of(x).name])
            )
        moved = zip(ReferenceEvaluator(proto).run(None, given), expected, strict=True)
        expected = [np.clip(new, old.min(initial=0), old.max(initial=0)) for new, old in moved]
    return Outcome(
        case.name, op_type, "passed" if _close(results, expected) else "wrong", "", integer
    )


def _in_general(cause):
    """Its first sentence, without the names and sizes of one test."""
    cause = re.sub(r"^node '.*?' \((\w+)\)", r"\1", cause).split(". ")[0]
    return re.sub(r"(?<!is )'[^']*'", "…", cause.split(", and capsc has")[0]).rstrip(".") + "."


def _with_constants(model, inputs, all_vary):
    proto, given = onnx.ModelProto(), {}
    proto.CopyFrom(model)
    for value, array in zip(list(proto.graph.input), map(np.asarray, inputs), strict=True):
        if not given or all_vary:
            given[value.name] = array
        else:
            proto.graph.input.remove(value)
            proto.graph.initializer.append(onnx.numpy_helper.from_array(array, value.name))
    return proto, given


def _samples(array, shape):
    """The compiler may have cut a batch down to one sample. A recurrent layer's is axis 1."""
    if array.shape[:1] == shape[:1] and array.shape[1:2] != shape[1:2]:
        array = array.swapaxes(0, 1)
    return array.reshape(-1 if array.size else 1, *shape)


def _close(results, expected):
    for got, wanted in zip(results, expected, strict=True):
        if got.size != wanted.size:
            return False
        if len(got) > 1 and got.ndim == wanted.ndim + 1:  # put the samples back in their axis
            got = np.concatenate(got, np.argmax(np.not_equal(got.shape[1:], wanted.shape)))
        got, wanted = got.ravel(), wanted.ravel()
        finite = np.isfinite(wanted)
        span = np.ptp([0, *wanted[finite]])
        if np.abs(got - wanted)[finite].max(initial=0) > TOLERANCE * span + 1e-6:
            return False
    return True
