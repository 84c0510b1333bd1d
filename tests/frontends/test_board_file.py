"""Boards by name, and from a file."""

import re

import pytest

from capsc import CapscError, UsageError
from capsc.frontends.board_file import find_board
from capsc.ir.boards import BOARDS, BoardSpec, Cache, FlashMemory, describe_board, format_ms
from support import ROOT

MANUAL = (ROOT / "docs/boards.md").read_text("utf-8")
EXAMPLE = re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1]
DESCRIBED = BoardSpec(
    "mine", "cortex-m4", 168, FlashMemory(16, 5, True), Cache(1024, 16, 64), Cache(128, 16, 8)
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_the_manuals_example_is_read_however_it_was_saved(tmp_path, encoding, line_end):
    path = tmp_path / "mine.toml"
    path.write_bytes(f"# 6 µs\n{EXAMPLE}".replace("\n", line_end).encode(encoding))
    assert find_board(path) == find_board(str(path)) == DESCRIBED


@pytest.mark.parametrize("board", BOARDS.values(), ids=BOARDS)
def test_a_listed_board_is_documented_and_survives_its_own_description(board):
    assert f"| `{board.name}` | `{board.target}` | {board.mhz} |" in MANUAL
    assert describe_board(board.to_json(), "") == find_board(board.name.upper()) == board


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mhz = 168", "", "mhz is missing"),
        ("mhz = 168", "MHz = 168", "no key 'MHz'.*Did you mean 'mhz'"),
        ("168", "168_000_000", "mhz is 168000000.*in MHz"),
        ("168", "nan", "mhz is nan"),
        ("168", '"168"', "mhz is '168'"),
        ("168", "168 MHz", "not TOML.*line 2"),
        ("cortex-m4", "cortex-m55", "target is 'cortex-m55'.*cortex-m33"),
        ("wait_states = 5", "wait_states = -1", "flash.wait_states is -1"),
        ("wait_states = 5", "wait_states = true", "flash.wait_states is True"),
        ("wait_states", "waitstates", "'flash.waitstates'.*'wait_states'"),
        ("read_bytes = 16", "read_bytes = 128", "flash.read_bytes is 128.*bytes"),
        ("true", "1", "flash.prefetch is 1.*true or false"),
        ("[flash]", "[[flash]]", "flash is not a table"),
        ("[data_cache]", "[dcache]", "'dcache'"),
        ("[data_cache]", "[unified_cache]", "a unified_cache and a code_cache"),
        ("bytes = 1024", "bytes = 1000", "code_cache.bytes is 1000.*lines of 16"),
        ("bytes = 1024", "bytes = 1024\nways = 3", "code_cache.ways is 3.*64 lines"),
        ("line_bytes = 16", "line_bytes = 8", "code_cache.line_bytes is 8"),
    ],
)
def test_a_slip_is_refused_with_its_key_and_its_cure(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(EXAMPLE.replace(old, new, 1))
    with pytest.raises(CapscError, match=f"(?s)mine.toml.*{message}"):
        find_board(path)


def test_a_name_in_an_unknown_code_page_is_refused(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(f'name = "Café"\n{EXAMPLE}', "cp1252")
    with pytest.raises(CapscError, match="saved as UTF-8"):
        find_board(path)


def test_what_is_no_board_is_refused(tmp_path):
    with pytest.raises(UsageError, match="Did you mean 'nucleo-l4r5zi'"):
        find_board("nucleo_l4r5zi")
    with pytest.raises(UsageError, match=r"nucleo-g0b1re.*board file"):
        find_board("pico")
    with pytest.raises(UsageError, match="a name, a path or a dictionary"):
        find_board(4)
    for path in (tmp_path / "missing.toml", tmp_path):
        with pytest.raises(CapscError, match="cannot be read"):
            find_board(path)
    with pytest.raises(CapscError, match="too large"):
        find_board(ROOT / "examples/fashion_capsnet.onnx")


def test_milliseconds_show_three_digits():
    times = [1821.7, 148.52, 4.4126, 0.012345, None]
    assert list(map(format_ms, times)) == ["1,822", "149", "4.41", "0.0123", ""]
