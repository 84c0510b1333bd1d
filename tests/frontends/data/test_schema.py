"""Columns and classes are matched by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from capsc.ir.errors import CapscError, CapscWarning
from support.samples import read

pytestmark = pytest.mark.filterwarnings("error")

CLASSES = ("walk", "idle", "wave")


@pytest.fixture
def parse(tmp_path):
    def parse(content, shape=(3,), **schema):
        (tmp_path / "data.csv").write_text(content, "utf-8")
        return read(tmp_path / "data.csv", shape, **schema)

    return parse


@pytest.mark.parametrize("header", ["c,b,a", "C, B ,A", "c [m],b [s],a (g)"])
def test_known_columns_are_found_by_name(parse, header):
    assert parse(f"{header}\n3,2,1\n", columns=("a", "b", "c"))[0].tolist() == [[1, 2, 3]]


def test_columns_beside_the_known_ones_are_skipped_by_name(parse):
    with pytest.warns(CapscWarning, match="Skipped.*'volts', 'rssi'"):
        x, y = parse("volts,b,y,t,rssi,label\n9,2,3,1,9,1\n", columns=("t", "b", "y"))
    assert (x.tolist(), y) == ([[1, 2, 3]], [1])


def test_other_names_are_taken_in_order_unless_that_contradicts_a_known_one(parse):
    with pytest.warns(CapscWarning, match="in their order"):
        assert parse("p,q,r\n1,2,3\n", columns=("a", "b", "c"))[0].tolist() == [[1, 2, 3]]
    with pytest.raises(CapscError, match="lacks the model's 'b'"):
        parse("c,q,a\n1,2,3\n", columns=("a", "b", "c"))


def test_a_file_that_lacks_a_class_does_not_shift_the_others(parse):
    content = "a,b,c,label\n1,2,3,wave\n1,2,3,Idle\n"
    assert parse(content, classes=CLASSES)[1] == [2, 1]
    with pytest.warns(CapscWarning, match="labels are left out.*--classes"):
        assert parse(content, class_count=3)[1] is None
    with pytest.raises(CapscError, match="the class 'run'"):
        parse(content.replace("wave", "run"), classes=CLASSES)


def test_numbered_folders_that_sort_otherwise_as_text_are_called_ambiguous(tmp_path):
    for name in ("10", "2"):
        (tmp_path / name).mkdir()
        Image.new("L", (2, 2)).save(tmp_path / name / "a.png")
    with pytest.warns(CapscWarning, match="10 before 2.*--classes 10,2"):
        assert read(tmp_path, (2, 2))[1] == [10, 2]
    assert read(tmp_path, (2, 2), classes=("10", "2"))[1] == [0, 1]


@pytest.mark.parametrize("name", ["{c}{t}", "acc_{c}_{t}", "{c}[{t}]", "t{t}_{c}"])
@pytest.mark.parametrize("is_interleaved", [True, False])
def test_a_header_that_names_channels_and_steps_is_followed(parse, name, is_interleaved):
    cells = [(name.format(c=c, t=t), 10 * t + n) for t in range(4) for n, c in enumerate("xyz")]
    cells = cells if is_interleaved else cells[::3] + cells[1::3] + cells[2::3]
    content = "\n".join(",".join(map(str, row)) for row in zip(*cells, strict=True))
    steps = np.add.outer(10 * np.arange(4), np.arange(3))
    assert_array_equal(parse(content, (4, 3))[0], [steps])
    assert_array_equal(parse(content, (3, 4))[0], [steps.T])
    with pytest.raises(CapscError, match="contradicts"):
        parse(content, (2, 6))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,a,b,c,label,Remarks\n1,1613.5,2,3,1,ok\n2,4,5,6,0,\n", "Skipped.*'Remarks'"),
        ("a,b,c,label,note\n1613.5,2,3,1\n4,5,6,0,checked twice\n", "Skipped.*'note'"),
        ('a,b,c,label,note,id\n1613.5,2,3,1,"two\nlines",1\n4,5,6,0,5" pipe,2', "'note'"),
        ("id,a,b,c,label\n,-,-,-,\n1,1613.5,2,3,1\n2,4,5,6,0\n", "Line 2.*units"),
        ("a,b,c,label\n°C,hPa,m/s\n1613.5,2,3,1\n4,5,6,0\n", "Line 2.*units"),
    ],
)
def test_remarks_and_units_are_skipped_with_a_note(parse, content, message):
    with pytest.warns(CapscWarning, match=message):
        x, y = parse(content)
    assert (x.tolist(), y) == ([[1613.5, 2, 3], [4, 5, 6]], [1, 0])


@pytest.mark.parametrize(
    "row",
    [
        "1 613,5;2 000;3",
        "1\u202f613,5;2\u00a0000;3",
        "1'613.5;2'000;3",
        "1.613,5;2.000;3",
        '"1,613.5","2,000",3',
    ],
)
def test_thousands_may_be_grouped_where_the_file_shows_how(parse, row):
    assert parse(row)[0].tolist() == [[1613.5, 2000, 3]]


def test_a_refusal_names_the_column(parse):
    with pytest.raises(CapscError, match=r"Line 3, column 2 \('flow'\).*'5 l'"):
        parse("temp,flow,level\n1,2,3\n4,5 l,6\n")


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("area", [[50, 150], [50, 150]]),
        ("crop,nearest", [[100, 100], [100, 100]]),
        ("pad,area", [[50, 150], [0, 0]]),
    ],
)
def test_images_are_resized_as_asked(tmp_path, method, expected):
    Image.fromarray(np.uint8([[0, 100, 100, 200]] * 2)).save(tmp_path / "a.png")
    assert_allclose(read(tmp_path / "a.png", (1, 2, 2), resize=method)[0][0, 0], expected)
    with pytest.raises(CapscError, match="--resize"):
        read(tmp_path / "a.png", (1, 2, 2))
