"""`capsc validate --port` against real firmware in QEMU, over a pty, on good and bad lines."""

import json
import os
import select
import subprocess
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from click.testing import CliRunner

import capsc
from capsc.compiler.cli import main
from support.boards import BOARD, link, qemu, small_build
from support.streaming import leaky, recording

tty = pytest.importorskip("tty", reason="needs pseudo-terminals")
TARGET = "cortex-m4"


def firmware_of(folder, *flags):
    sources = [*folder.glob("*.[cS]"), folder / "harness/model_harness.c", BOARD / "serve.c"]
    name = folder.parent / f"{folder.name}{len(flags)}.elf"
    return link(TARGET, name, f"-I{folder / 'harness'}", *flags, *sources)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    build, x = small_build(TARGET)
    build.save(folder / "out")
    np.save(folder / "x.npy", x)
    return folder, firmware_of(folder / "out", "-DMODEL_HARNESS_CYCLES=board_ticks")


@contextmanager
def line(firmware, fault=lambda direction, count, byte: byte):
    """A pty to the board's UART. `fault` gives what arrives of a byte; None pulls the plug."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    board = subprocess.Popen(qemu(TARGET, firmware, "stdio"), bufsize=0, **pipes)
    master, port = os.openpty()
    tty.setraw(port)
    routes = {
        master: ("to board", board.stdin.fileno()),
        board.stdout.fileno(): ("to host", master),
    }
    assert board.stdout.read(1) == b"B"  # it has booted; the rest of its banner is noise

    def relay():
        counts = dict.fromkeys(routes, 0)
        with suppress(OSError, TypeError):
            while board.poll() is None:
                for source in select.select(list(routes), [], [], 0.05)[0]:
                    direction, sink = routes[source]
                    for byte in os.read(source, 4096):
                        counts[source] += 1
                        os.write(sink, fault(direction, counts[source], bytes([byte])))
        os.close(master)

    thread = threading.Thread(target=relay)
    thread.start()
    try:
        yield os.ttyname(port)
    finally:
        board.kill()
        board.wait()
        thread.join()
        board.stdin.close()
        board.stdout.close()
        os.close(port)


def validate(folder, port, *flags):
    arguments = ["validate", folder / "out", "--data", folder / "x.npy", "--port", port, "--json"]
    result = CliRunner().invoke(main, [*map(str, arguments), *flags])
    return result.exit_code, json.loads(result.stdout)


def test_a_board_is_exact_and_reports_its_own_cycles(bench):
    folder, firmware = bench
    with line(firmware) as port:
        status, result = validate(folder, port)
    assert (status, result["samples"], result["mismatches"]) == (0, 12, 0)
    assert result["board"]["cycles"] > 0
    assert result["board"]["retries"] == 0


def test_a_core_whose_dwt_does_not_count_reports_no_cycles(bench):
    folder, _ = bench
    with line(firmware_of(folder / "out")) as port:
        status, result = validate(folder, port)
    assert (status, result["board"]["cycles"]) == (0, None)


@pytest.mark.parametrize("way", ["to board", "to host"])
@pytest.mark.parametrize(
    "arrives", [b"", b"\xc0", b"\x11\x22"], ids=["dropped", "split", "garbled"]
)
def test_a_bad_byte_costs_a_retry_and_no_sample(bench, way, arrives):
    folder, firmware = bench

    def fault(direction, count, byte):
        return arrives if direction == way and count in (100, 101, 102, 103) else byte

    with line(firmware, fault) as port:
        status, result = validate(folder, port)
    assert (status, result["samples"], result["mismatches"]) == (0, 12, 0)
    assert result["board"]["retries"] >= 1


@pytest.mark.parametrize(("arrives", "message"), [(None, "disconnected"), (b"", "no answer")])
def test_an_unplugged_or_silent_line_is_one_clear_error(bench, arrives, message):
    folder, firmware = bench
    with line(firmware, lambda _, count, byte: arrives if count > 300 else byte) as port:
        status, result = validate(folder, port, "--timeout", "0.7")
    assert status == 1
    assert message in result["error"]
    assert "after 3 samples" in result["error"]


def test_firmware_of_another_build_is_refused(bench):
    folder, _ = bench
    small_build(TARGET, seed=1)[0].save(folder / "other")
    with line(firmware_of(folder / "other")) as port:
        status, result = validate(folder, port)
    assert status == 1
    assert "another build" in result["error"]


def test_a_board_that_computes_wrongly_fails_though_the_simulator_is_right(bench):
    folder, _ = bench
    wrong = folder / "wrong.c"
    wrong.write_text("int __wrap_model_run(void) { return 0; }")
    with line(firmware_of(folder / "out", "-Wl,--wrap=model_run", wrong)) as port:
        status, result = validate(folder, port)
    assert (status, result["mismatches"]) == (1, 12)
    assert "the board differs" in result["first_mismatch"]["detail"]


def test_a_missing_port_is_named(bench):
    status, result = validate(bench[0], bench[0] / "no-such-port")
    assert status == 1
    assert "no-such-port cannot be opened" in result["error"]


@pytest.fixture(scope="module")
def streaming_bench(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("board"), leaky()
    build = capsc.compile(model, TARGET, calib=recording(model, 100), state={"h": "h_next"})
    build.save(folder / "out")
    return build, firmware_of(folder / "out"), recording(model, 12)


@pytest.mark.parametrize("way", ["to board", "to host"])
def test_a_model_with_state_starts_from_reset_and_no_retry_steps_twice(streaming_bench, way):
    build, firmware, x = streaming_bench

    def fault(direction, count, byte):
        return b"\x11\x22" if direction == way and count % 101 == 0 else byte

    with line(firmware, fault) as port:
        results = [build.validate(x, port=port, timeout=1) for _ in range(2)]
    assert [result.mismatches for result in results] == [0, 0]
    assert all(result.board.retries for result in results)
