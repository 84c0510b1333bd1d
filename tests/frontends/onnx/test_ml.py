"""The ai.onnx.ml ops of scikit-learn's exports, held against onnxruntime."""

import json

import numpy as np
import onnx
import pytest

import capsc
from capsc.frontends import ImportOptions, load_model
from capsc.frontends.onnx.labels import CLASSES_KEY
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.ops import to_proto
from capsc.ir.session import Session
from support.graphs import op_types

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")

X = np.random.default_rng(0).normal(size=(64, 1, 2)).astype("f")
TRANSFORMS = ["NONE", "LOGISTIC", "SOFTMAX", "SOFTMAX_ZERO", "PROBIT"]
ONE = "coefficients=[0.1, -0.05], intercepts=[0.4]"
MIRRORED = "coefficients=[-1.0, 0.5, 1.0, -0.5], intercepts=[-0.25, 0.25]"
THREE = "coefficients=[0.1, 0.0, 0.0, 0.1, -0.1, 0.05], intercepts=[0.5, 0.45, 0.5]"
VECTORS = "kernel_params=[0.0, 0.0, 3.0], support_vectors=[1.0, 0.0, 0.0, 1.0, -1.0, 0.5]"


def ml(body, outputs="y", constants=""):
    header = '<ir_version: 10, opset_import: ["": 17, "ai.onnx.ml": 1]>'
    graph = f"g (float[N, 2] x) => ({outputs}) <{constants}> {{ {body} }}"
    return onnx.parser.parse_model(header + graph.replace("@", "ai.onnx.ml."))


def assert_as_source(source):
    ours, theirs = Session(to_proto(load_model(source))), Session(source)
    for x in X:
        for name, expected in theirs({"x": x}).items():
            np.testing.assert_allclose(ours({"x": x})[name], expected, 1e-3, 1e-3, strict=True)


@pytest.mark.parametrize(
    "body",
    [
        "y = @Scaler<offset=[1.0, 2.0], scale=[3.0, 4.0]>(x)",
        *(f'y = @Normalizer<norm="{norm}">(x)' for norm in ("L1", "L2", "MAX")),
        "y = @Binarizer<threshold=0.25>(x)",
        "y = @FeatureVectorizer<inputdimensions=[1, 3]>(x, x)",
        "i = Constant<value_ints=[1, 1, 0]>() y = @ArrayFeatureExtractor(x, i)",
        *(f'y = @LinearRegressor<{ONE}, post_transform="{t}">(x)' for t in TRANSFORMS),
        *(f'y = @LinearRegressor<{THREE}, targets=3, post_transform="{t}">(x)' for t in TRANSFORMS),
        f"y = @SVMRegressor<{VECTORS}, n_supports=3, coefficients=[1.0, 2.0, 3.0], rho=[0.5]>(x)",
    ],
)
def test_features_and_regressors(body):
    assert_as_source(ml(body))


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(
    ("op", "settings", "classes"),
    [
        ("Linear", "coefficients=[0.1, -0.05], intercepts=[0.04]", [0, 1]),
        ("Linear", MIRRORED, [0, 1]),
        ("Linear", THREE, [0, 1, 2]),
        ("SVM", "vectors_per_class=[1, 2], coefficients=[1.0, -0.5, -0.5], rho=[0.1]", [0, 1]),
        (
            "SVM",
            "vectors_per_class=[1, 1, 1], coefficients=[1.0, -1.0, -0.5, 0.5, 2.0, -2.0], "
            "rho=[0.1, 0.2, -0.3]",
            [0, 1, 2],
        ),
    ],
)
def test_classifiers(op, settings, classes, transform):
    settings += f', post_transform="{transform}", classlabels_ints={classes}'
    settings += f", {VECTORS}" if op == "SVM" else ""
    source = ml(f"label, y = @{op}Classifier<{settings}>(x)", "label, y")
    if transform == "PROBIT" and len(classes) == 2 and MIRRORED not in settings:
        with pytest.raises(CapscError, match="probit of a single score"):
            load_model(source)
    else:
        assert_as_source(source)


NAMES = ["idle", "run", "walk"]
LOGISTIC_REGRESSION = f"""l, s = @LinearClassifier<{THREE}, post_transform="SOFTMAX",
        classlabels_strings={json.dumps(NAMES)}>(x)
    label = Identity(l)  p = @Normalizer<norm="L1">(s)
    y = @ZipMap<classlabels_strings={json.dumps(NAMES)}>(p)"""
LOOKUP = """y = Softmax(x)  i = ArgMax<axis=1>(y)  l = @ArrayFeatureExtractor(classes, i)
    f = Cast<to={0}>(l)  r = Reshape(f, flat)  label = Cast<to={1}>(r)"""


def test_a_zipmap_stands_for_its_scores_and_names_the_classes():
    model = load_model(ml(LOGISTIC_REGRESSION, "label, y"), ImportOptions(("y",)))
    assert op_types(model) == ["Gemm", "Softmax"]
    assert json.loads(model.metadata_props[CLASSES_KEY]) == NAMES


def test_a_classifier_compiles_with_its_label_and_its_scores():
    source = ml(LOGISTIC_REGRESSION, "label, y")
    outputs = capsc.compile(source, "host", calib=X).run(X)
    expected = [NAMES.index(Session(source)({"x": x})["label"][0]) for x in X]
    assert np.mean(outputs["label"].ravel() == expected) > 0.95


def test_a_label_that_is_text_becomes_its_position():
    source = ml(
        LOOKUP.format(8, 8), "label", 'string[2] classes = {"b", "a"}, int64[1] flat = {-1}'
    )
    model = load_model(source)
    assert op_types(model) == ["Softmax", "ArgMax"]
    assert json.loads(model.metadata_props[CLASSES_KEY]) == ["b", "a"]


def test_a_label_that_is_another_number_than_its_position_gets_a_warning():
    source = ml(LOOKUP.format(1, 7), "label", "int32[2] classes = {3, 7}, int64[1] flat = {-1}")
    with pytest.warns(CapscWarning, match="'label' gives the position .* 3, 7"):
        assert op_types(load_model(source)) == ["Softmax", "ArgMax"]


def test_an_imputer_tells_what_the_firmware_must_fill_in():
    settings = "imputed_value_floats=[1.5, 2.0], replaced_value_float=nan"
    with pytest.warns(CapscWarning, match="1.5, 2"):
        load_model(ml(f"i = @Imputer<{settings}>(x) y = Relu(i)"))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("y = @TreeEnsembleRegressor(x)", r"\(TreeEnsembleRegressor\): it is a decision tree"),
        ('y = @SVMRegressor<kernel_type="RBF">(x)', "only linear SVMs"),
        ("y = @Imputer<imputed_value_floats=[1.0], replaced_value_float=0.0>(x)", "exact value"),
        ("y = @LinearRegressor<coefficients=[1.0, 2.0, 3.0]>(x)", "does not follow the standard"),
    ],
)
def test_refusals(body, message):
    with pytest.raises(CapscError, match=message):
        load_model(ml(body))
