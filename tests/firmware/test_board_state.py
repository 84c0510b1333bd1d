"""A board that runs a model with state takes each step once, however bad the line."""

import pytest
from test_board import TARGET, firmware_of, line

import capsc
from support.streaming import leaky, recording


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("board"), leaky()
    build = capsc.compile(model, TARGET, calib=recording(model, 100), state={"h": "h_next"})
    build.save(folder / "out")
    return build, firmware_of(folder / "out"), recording(model, 12)


@pytest.mark.parametrize("way", ["to board", "to host"])
def test_a_retry_does_not_step_twice_and_each_validation_starts_from_reset(bench, way):
    build, firmware, x = bench

    def fault(direction, count, byte):
        return b"\x11\x22" if direction == way and count % 101 == 0 else byte

    with line(firmware, fault) as port:
        results = [build.validate(x, port=port, timeout=1) for _ in range(2)]
    assert [result.mismatches for result in results] == [0, 0]
    assert all(result.board.retries for result in results)
