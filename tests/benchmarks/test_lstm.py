"""The int8 LSTM keeps its lead over CMSIS-NN's, and nearly the same results."""

from benchmarks import recurrent, tables
from support import cmsis_nn, tool


def test_the_lstm_is_half_as_quick_again_as_the_library():
    cmsis_nn()
    tool("arm-none-eabi-gcc")
    sizes = recurrent.LAYERS[0]
    found, published = recurrent.measure(sizes), tables.published(recurrent.PAGE, "lstm")
    assert found.library_cycles >= 1.5 * found.cycles
    assert found.cycles <= 1.02 * int(published[str(sizes)]["capsc"].replace(",", ""))
    assert found.equal_share > 0.9
