import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from capsc.ir.errors import CapscError, CapscWarning
from support.samples import read

pytestmark = pytest.mark.filterwarnings("error")

X = np.float32([[0.5, -2, 3], [4, 1500, -0.25]])
CLEAN = "a,b,c,label\n0.5,-2,3,1\n4,1500,-0.25,0\n"


@pytest.fixture
def parse(tmp_path):
    def parse(content, shape=(3,)):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, shape)

    return parse


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(it) for it in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("a,", "é,").encode("cp1252"),
        CLEAN.replace("1500", "1\u00a0500").encode("cp1252"),
        CLEAN.replace("-0.25", "－０．２５"),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.replace(",", it) for it in (";", "\t", "|", "  ", " , ")),
        *(CLEAN.replace("\n", it) for it in ("\r\n", "\r", "\n\n", ",\n", "\n,,,\n")),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Run,7\n# a comment\nMy samples\n" + CLEAN.replace("-", "\u2212"),
        '"a","b","c","y"\n"0,5","-2","3","1"\n"4","1,5E+03","-0,25","0"',
        "a,Class,b,c\n0.5,1,-2,3\n4,0,1500,-0.25\n",
        ",0,1,2,label\n0,0.5,-2,3,1\n1,4,1500,-0.25,0\n",
        "1,0.5,-2,3\n0,4,1500,-0.25\n",
        "0.5,-2,3,1.0\n4,1500,-0.25,0.0\n",
    ],
    ids=repr,
)
def test_every_form_reads_as_the_clean_file_does(parse, content):
    x, y = parse(content)
    assert_array_equal(x, X)
    assert y == [1, 0]


@pytest.mark.parametrize("header", ["", "x,y,z\n"])
def test_labels_are_optional(parse, header):
    x, y = parse(header + "0.5,-2,3\n4,1500,-0.25\n")
    assert_array_equal(x, X)
    assert y is None


def test_class_names_are_numbered_in_sorted_order_and_capsc_says_so(parse):
    with pytest.warns(CapscWarning, match="0 'idle', 1 'wave'"):
        x, y = parse("x,y,z,gesture\n0.5,-2,3,wave\n4,1500,-0.25,idle\n")
    assert_array_equal(x, X)
    assert y == [1, 0]


def test_a_row_that_counts_the_columns_is_a_header_and_capsc_says_so(parse):
    with pytest.warns(CapscWarning, match="header"):
        assert_array_equal(parse("0,1,2\n0.5,-2,3\n4,1500,-0.25\n")[0], X)


@pytest.mark.parametrize("content", ["0.5,-2,3\n4,1500,-0.25", "0.5\n-2\n3\n4\n1500\n-0.25\n"])
def test_one_sample_may_be_a_grid_or_a_column(parse, content):
    assert_array_equal(parse(content, (2, 3, 1))[0], X.reshape(1, 2, 3, 1))


def test_among_whole_numbers_the_small_varied_end_is_the_labels_and_capsc_says_so(parse):
    with pytest.warns(CapscWarning, match="Column 1 "):
        assert parse("7,0,200,0\n2,0,90,0\n")[1] == [7, 2]
    with pytest.warns(CapscWarning, match="Column 4 "):
        assert parse("180,0,200,3\n25,0,90,1\n")[1] == [3, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5,5,0\n0,5,5,1\n", "both the first and the last"),
        ("0.5,5,5,0.5\n", "neither the first nor"),
        ("1,2,3,4,5\n", "5 values in a row.*takes 3"),
        ("a,b,label\n1,2,0\n", "2 values in a row.*takes 3"),
        ("1,2,3\n4,5\n", "Line 2 .* has 2 values"),
        ("1,2,3\n4,,6\n", "Line 2, column 2 .* is empty"),
        ("1,2x,3\n4,5,6\n", "Line 1, column 2 .* '2x'"),
        ("1,2,3\n#DIV/0!,5,6\n", "Line 2, column 1 .* '#DIV/0!'"),
        (
            "date,a,b,c\n24-5-1,2x,3x,4\n" + "24-5-2,5,6,7\n" * 3,
            "Line 2, column 2 .* '2x'",
        ),
        ("1,2,3\n4,NaN,6\n", "NaN in sample 1"),
        ("1;1,500;3\n", "'1,500' on line 1.*thousands"),
        ("1;1.500;3\n", "'1.500' on line 1.*thousands"),
        ("0,5;1.5;3\n", "thousands"),
        (CLEAN.replace(",0\n", ",?\n"), "label of sample 1"),
        ("a,b,c\n", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_place(parse, content, message):
    with pytest.raises(CapscError, match=message):
        parse(content)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_match_whatever_their_encoding_and_however_accents_are_stored(tmp_path, encoding):
    path = tmp_path / "data.csv"
    path.write_bytes("b,temp °C,label\n1,2,café\n3,4,tea\n".encode(encoding))
    x, y = read(path, (2,), columns=("temp °C", "b"), classes=("tea", "cafe\u0301"))
    assert (x.tolist(), y) == ([[2, 1], [4, 3]], [1, 0])
