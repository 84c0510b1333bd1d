import numpy as np
import onnx

from capsc.frontends import load_model
from capsc.ir.ops import to_proto
from capsc.ir.session import Session
from support import ROOT
from support.samples import read

EXAMPLES = ROOT / "examples"


def test_the_example_is_a_plain_export_that_fuses_and_has_its_stated_accuracy():
    path = EXAMPLES / "fashion_capsnet.onnx"
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    model = load_model(path)
    assert "DynamicRouting" in [node.op_type for node in model.graph]
    session = Session(to_proto(model))
    x, y = read(EXAMPLES / "fashion_test.npz", (28, 28, 1), "x/255")
    guesses = [session({"image": image[None]})["lengths"].argmax() for image in x]
    assert f"{np.equal(guesses, y).mean():.2%} on the 500" in (EXAMPLES / "README.md").read_text()
