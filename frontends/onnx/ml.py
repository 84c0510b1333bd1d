"""The `ai.onnx.ml` ops that scikit-learn exports, as standard ops.

Where the standard leaves a case open, such as the scores of a binary classifier, they give what
onnxruntime gives.
"""

import itertools
import math
import warnings
from collections.abc import Callable

import numpy as np
import onnx_ir as ir
from numpy.typing import ArrayLike

from capsc.frontends.onnx import indexing
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Attributes, Unsupported
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array, shape_of

ML_DOMAIN = "ai.onnx.ml"

_Rule = Callable[[FoldingBuilder, list[ir.Value], Attributes], list[ir.Value]]
_WINITZKI = 0.147
"""The constant of Winitzki's approximation to the inverse error function."""


def objection(op_type: str) -> str | None:
    """Why no node of this type can be compiled; None if one may be."""
    if op_type.startswith("TreeEnsemble"):
        return "it is a decision tree or a forest, and capsc compiles networks and linear models."
    return None if op_type in _RULES else f"capsc does not support this {ML_DOMAIN} op."


def restate(
    b: FoldingBuilder, op_type: str, inputs: list[ir.Value], attributes: Attributes
) -> list[ir.Value]:
    if reason := objection(op_type):
        raise Unsupported(reason)
    return _RULES[op_type](b, inputs, attributes)


def _floats(b: FoldingBuilder, numbers: ArrayLike) -> ir.Value:
    return b.constant(np.asarray(numbers, np.float32))


def _as_float(b: FoldingBuilder, x: ir.Value) -> ir.Value:
    return b("Cast", x, to=int(ir.DataType.FLOAT))


def _as_rows(b: FoldingBuilder, x: ir.Value) -> ir.Value:
    """[samples, features], in float. A vector is one sample."""
    shape = shape_of(x)
    rows = shape[0] if len(shape) > 1 else 1
    return b.reshape(_as_float(b, x), (rows, math.prod(shape) // rows))


def _scaler(b: FoldingBuilder, inputs: list[ir.Value], given: Attributes) -> list[ir.Value]:
    centred = b("Sub", _as_float(b, inputs[0]), _floats(b, given.get("offset", 0)))
    return [b("Mul", centred, _floats(b, given.get("scale", 1)))]


def _normalizer(b: FoldingBuilder, inputs: list[ir.Value], given: Attributes) -> list[ir.Value]:
    x, norm = _as_float(b, inputs[0]), given.get("norm", "MAX")
    if norm == "MAX":
        return [b("Div", x, b("ReduceMax", x, b.ints(-1)))]
    node = x.producer()
    is_softmax = node is not None and node.op_type == "Softmax"
    axis = node.attributes.get_int("axis", -1) if node else 0
    if norm == "L1" and is_softmax and axis in (-1, len(shape_of(x)) - 1):
        return [x]
    return [b("LpNormalization", x, axis=-1, p={"L1": 1, "L2": 2}[norm])]


def _binarizer(b: FoldingBuilder, inputs: list[ir.Value], given: Attributes) -> list[ir.Value]:
    threshold = _floats(b, given.get("threshold", 0))
    return [_as_float(b, b("Greater", _as_float(b, inputs[0]), threshold))]


def _imputer(b: FoldingBuilder, inputs: list[ir.Value], given: Attributes) -> list[ir.Value]:
    if not math.isnan(given.get("replaced_value_float", 0)):
        raise Unsupported("it replaces one exact value, which rounding would mix with others.")
    fills = ", ".join(f"{value:g}" for value in given["imputed_value_floats"])
    warnings.warn(
        f"'{b.label}' fills in missing values, but integers have no NaN, so it is left out. "
        f"In place of a missing feature, the firmware must pass its value among: {fills}.",
        CapscWarning,
        stacklevel=2,
    )
    return inputs


def _vectorizer(b: FoldingBuilder, inputs: list[ir.Value], given: Attributes) -> list[ir.Value]:
    """Each input is cut, or padded with zeros, to its stated number of features."""
    parts = []
    for x, size in zip(inputs, given["inputdimensions"], strict=True):
        rows = b("Slice", _as_rows(b, x), b.ints(0), b.ints(size), b.ints(1))
        parts.append(b("Pad", rows, b.ints(0, 0, 0, size - shape_of(rows)[1])))
    return [b("Concat", *parts, axis=1)]


def _extractor(b: FoldingBuilder, inputs: list[ir.Value], _: Attributes) -> list[ir.Value]:
    x, indices = inputs
    count = math.prod(shape_of(indices))
    picked = indexing.gather(b, x, b.reshape(indices, (count,)), axis=-1)
    return [b.reshape(picked, (*(shape_of(x)[:-1] or (1,)), count))]


def _linear(b: FoldingBuilder, x: ir.Value, weights: ArrayLike, bias: ArrayLike) -> ir.Value:
    """`weights` has a row for each result."""
    x = _as_rows(b, x)
    matrix = np.reshape(weights, (-1, shape_of(x)[1]))
    return b(
        "Gemm", x, _floats(b, matrix), _floats(b, np.broadcast_to(bias, len(matrix))), transB=1
    )


def _transformed(b: FoldingBuilder, scores: ir.Value, given: Attributes) -> ir.Value:
    """The `post_transform` of the scores. A lone score takes no transform but the probit."""
    transform = given.get("post_transform", "NONE")
    if transform == "PROBIT":
        return _probit(b, scores)
    if transform == "NONE" or shape_of(scores)[1] == 1:
        return scores
    # SOFTMAX_ZERO differs only for a score of exactly 0.
    op_type = {"LOGISTIC": "Sigmoid", "SOFTMAX": "Softmax", "SOFTMAX_ZERO": "Softmax"}[transform]
    return b(op_type, scores)


def _probit(b: FoldingBuilder, p: ir.Value) -> ir.Value:
    """√2 · erf⁻¹(x) for x = 2p − 1. With L = ln(1 − x²) and v = 2/(πa) + L/2, the square of
    erf⁻¹(x) is about √(v² − L/a) − v."""
    x = b("Sub", b("Mul", p, _floats(b, 2)), _floats(b, 1))
    log = b("Log", b("Sub", _floats(b, 1), b("Mul", x, x)))
    v = b("Add", b("Mul", log, _floats(b, 0.5)), _floats(b, 2 / (math.pi * _WINITZKI)))
    root = b("Sqrt", b("Sub", b("Mul", v, v), b("Div", log, _floats(b, _WINITZKI))))
    square = b("Mul", b("Relu", b("Sub", root, v)), _floats(b, 2))
    return b("Mul", b("Sign", x), b("Sqrt", square))


def _label(b: FoldingBuilder, scores: ir.Value, given: Attributes) -> ir.Value:
    """That of the highest score."""
    if "classlabels_strings" in given:
        raise Unsupported("the model goes on to compute with its labels, which are text.")
    labels = given.get("classlabels_ints", range(shape_of(scores)[1]))
    return indexing.gather(b, b.ints(*labels), b("ArgMax", scores, axis=1, keepdims=0))


def _linear_regressor(
    b: FoldingBuilder, inputs: list[ir.Value], given: Attributes
) -> list[ir.Value]:
    scores = _linear(b, inputs[0], given["coefficients"], given.get("intercepts", 0))
    return [_transformed(b, scores, given)]


def _linear_classifier(
    b: FoldingBuilder, inputs: list[ir.Value], given: Attributes
) -> list[ir.Value]:
    x = _as_rows(b, inputs[0])
    weights = np.reshape(given["coefficients"], (-1, shape_of(x)[1]))
    bias = np.broadcast_to(given.get("intercepts", 0.0), len(weights))
    if len(weights) == 1:
        return _binary(b, x, weights, bias, given)
    is_mirrored = len(weights) == 2 and not weights.sum(axis=0).any() and not bias.sum()
    if is_mirrored and given.get("post_transform") == "LOGISTIC":
        return _binary(b, x, weights[1:], bias[1:], given)
    scores = _linear(b, x, weights, bias)
    return [_label(b, scores, given), _transformed(b, scores, given)]


def _binary(
    b: FoldingBuilder,
    x: ir.Value,
    weights: Array,
    bias: Array,
    given: Attributes,
    svm: bool = False,
) -> list[ir.Value]:
    """The label and two scores from one score s. A positive s means class 1, or 0 for an `svm`."""
    transform, signs = given.get("post_transform", "NONE"), np.array([-1, 1])
    if transform == "PROBIT":
        raise Unsupported("the probit of a single score gives no score for the second class.")
    weights, bias = signs[:, None] * weights, signs * bias
    halves = _linear(b, x, weights / 2, bias / 2)
    label = _label(b, _linear(b, x, -weights, -bias) if svm else halves, given)
    if transform == "LOGISTIC":
        return [label, b("Softmax", halves)]  # which equals the sigmoids of −s and s
    first = 0 if svm and transform == "NONE" else 1  # the first score is this, less s
    return [label, _linear(b, x, weights, bias + np.array([first, 0]))]


def _support_vectors(x: ir.Value, given: Attributes) -> Array:
    if (kernel := given.get("kernel_type", "LINEAR")) != "LINEAR":
        raise Unsupported(f"its kernel is {kernel}, and capsc compiles only linear SVMs.")
    return np.reshape(given.get("support_vectors", []), (-1, shape_of(x)[1]))


def _svm_regressor(b: FoldingBuilder, inputs: list[ir.Value], given: Attributes) -> list[ir.Value]:
    x = _as_rows(b, inputs[0])
    vectors, weights = _support_vectors(x, given), np.array(given["coefficients"])
    if given.get("one_class"):
        raise Unsupported("capsc does not support one-class SVMs.")
    return [_linear(b, x, weights @ vectors if len(vectors) else weights, given["rho"][0])]


def _svm_classifier(b: FoldingBuilder, inputs: list[ir.Value], given: Attributes) -> list[ir.Value]:
    """Each pair of classes has a score, which votes for the first of them if it is positive."""
    x = _as_rows(b, inputs[0])
    vectors, counts = _support_vectors(x, given), given.get("vectors_per_class", [])
    if "prob_a" in given or not counts:
        raise Unsupported(
            "capsc reads an SVM classifier with support vectors and without probability=True."
        )
    owners = np.repeat(range(len(counts)), counts)
    duals = np.reshape(given["coefficients"], (len(counts) - 1, len(vectors)))
    pairs = list(itertools.combinations(range(len(counts)), 2))
    weights = np.array([duals[j - 1] * (owners == i) + duals[i] * (owners == j) for i, j in pairs])
    weights, bias = weights @ vectors, np.array(given["rho"])
    if len(pairs) == 1:
        return _binary(b, x, weights, bias, given, svm=True)
    scores = _linear(b, x, weights, bias)
    first, second = np.eye(len(counts))[np.transpose(pairs)]
    wins = _as_float(b, b("Greater", scores, _floats(b, 0)))
    votes = _linear(b, wins, (first - second).T, second.sum(axis=0))
    return [_label(b, votes, given), _transformed(b, scores, given)]


_RULES: dict[str, _Rule] = {
    "ArrayFeatureExtractor": _extractor,
    "Binarizer": _binarizer,
    "FeatureVectorizer": _vectorizer,
    "Imputer": _imputer,
    "LinearClassifier": _linear_classifier,
    "LinearRegressor": _linear_regressor,
    "Normalizer": _normalizer,
    "SVMClassifier": _svm_classifier,
    "SVMRegressor": _svm_regressor,
    "Scaler": _scaler,
}
