"""The page, and the rule that a name from the model is only ever text."""

import json
import re
import warnings
from html.parser import HTMLParser

import numpy as np
import onnx
import pytest

import capsc
from support.sketch import Sketch

HOSTILE = [
    '*/ #error "out of the comment" /*',
    "line\n#error on a new line\\",
    "??/",
    '"><script>alert(1)</script><img src=x>',
    "{{ 7 * 7 }} $(shell false) ${X} %s capsc_",
    "\u202eright to left\x1b[31m \U0001f600",
    "x" * 5000,
]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, *(name for name, _ in attributes)))

    def handle_data(self, data):
        self.text += data


def named(name):
    """A model whose graph, node and tensors are all called `name`."""
    weights = onnx.numpy_helper.from_array(np.float32([[1, 2], [3, -4]]), f"{name}w")
    x, y = (onnx.helper.make_tensor_value_info(name + end, 1, [1, 2]) for end in "xy")
    node = onnx.helper.make_node("MatMul", [x.name, weights.name], [y.name], name)
    graph = onnx.helper.make_graph([node], name, [x], [y], [weights])
    model = onnx.helper.make_model(
        graph, opset_imports=[onnx.helper.make_opsetid("", 17)], ir_version=9
    )
    return capsc.compile(model, "cortex-m4", calib=np.float32([[1, -1], [0, 1]]))


def code_of(build):
    """Every source and build file, without its comments and the checksum that covers them."""
    return {
        path: re.sub(r"/\*.*?\*/|BUILD_ID 0x\w+", "", text.decode("ascii"), flags=re.S)
        for path, text in build.files.items()
        if not path.endswith((".onnx", ".json", ".html"))
    }


@pytest.mark.parametrize("name", HOSTILE, ids=range(len(HOSTILE)))
def test_a_name_changes_nothing_but_text(name):
    plain, hostile = named("plain"), named(name)
    assert code_of(hostile) == code_of(plain)
    assert "??" not in hostile.files["model.c"].decode()
    pages = [Page(build.files["report.html"].decode()) for build in (plain, hostile)]
    assert pages[1].tags == pages[0].tags
    assert "\u202e" not in pages[1].text
    assert json.loads(hostile.files["model.json"])["inputs"][0]["name"] == f"{name}x"


def test_the_page_has_every_layer_and_needs_nothing_else(small):
    build = capsc.load(small / "out")
    html = build.files["report.html"].decode()
    page = Page(html)
    for layer in build.layers:
        for fact in (layer["name"], f"{layer['estimated_cycles']:,}", f"{layer['weight_bytes']:,}"):
            assert fact in page.text
    assert f"{build.arena_bytes:,}" in page.text
    assert sum(tag[0] == "circle" for tag in page.tags) == len(build.layers)
    assert not re.search(r"<script|src=|href=|url\(|@import", html)


def test_the_estimate_is_near_the_predicted_cycles(small):
    build = capsc.load(small / "out")
    estimate = sum(layer["estimated_cycles"] for layer in build.layers)
    assert estimate == pytest.approx(build.profile(board="nucleo-l4r5zi").cycles, rel=0.25)


def test_the_report_names_its_sources_and_carries_warnings_that_the_caller_filtered(tmp_path):
    g = Sketch(17, 0)
    y = g("MatMul", "x", g.random("", (2, 2), 1))
    (tmp_path / "tiny.onnx").write_bytes(g.model({"x": (1, 2)}, {"y": y}).SerializeToString())
    (tmp_path / "few.csv").write_text("a,b,remark\n1,2,<ok>\n3,-4,\n")
    with warnings.catch_warnings(action="ignore"):
        build = capsc.compile(
            tmp_path / "tiny.onnx", "host", calib=tmp_path / "few.csv", preprocess="x/3"
        )
    page = build.files["report.html"].decode()
    for text in ("<code>tiny.onnx", "<code>few.csv", "--preprocess x/3", "Warning:</strong> Skip"):
        assert text in page
