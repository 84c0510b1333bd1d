"""A build is either faithful, or warns with flags that make it so."""

import numpy as np
import pytest

from capsc.compiler import accuracy
from capsc.compiler.settings import Settings
from capsc.ir.errors import CapscError
from capsc.ir.targets import TARGETS
from capsc.passes.tune.closeness import Closeness
from support import trained
from support.awkward import Awkward, awkward
from support.floats import model_of

X = np.random.default_rng(1).normal(size=(200, 1, 4)).astype(np.float32)


def scaled(gain, last="Identity"):
    """A dense layer of two channels, each with its gain."""
    text = f"g (float[1, 4] x) => (float[1, 2] y) {{ a = MatMul(x, w)\ny = {last}(a) }}"
    return model_of(text, w=np.random.default_rng(0).normal(size=(4, 2)) * gain)


@pytest.mark.parametrize("seed", [*range(11), 45, 160])
def test_every_channel_reaches_20_db_or_the_advised_flags_get_it_there(seed):
    plain, warning, advised = awkward(seed).follow_advice()
    assert advised >= 20, warning
    assert plain < 25 or not warning


def test_only_the_flag_that_is_needed_is_advised_and_the_channel_is_named():
    build, warning = Awkward(scaled([100, 0.1]), X, X).compile(quant="affine", ram=4096)
    assert "in channel 1" in warning and "Compile with --output-type float32, which" in warning
    assert (build.outputs[0]["worst_channel"], build.outputs[0]["snr_db"] > 30) == (1, True)
    assert "worst channel, 1 of y" in build.files["report.html"].decode()


def test_a_limit_that_the_user_set_is_lifted_before_the_interface_changes():
    case = Awkward(trained.cnn(), trained.pictures(), None)
    _, warning = case.compile(choices={"second": {"pruned": 8}})
    assert "pruned" in warning and "Compile with no --choices, which" in warning


def test_what_no_flag_cures_is_said_plainly():
    """A sine of so large a value needs more than 16 bits of it."""
    _, warning = Awkward(scaled(1e6, "Sin"), X, X).compile()
    assert "No flag cures this" in warning and "Compile with" not in warning


def test_one_sample_gives_no_verdict():
    build, warning = Awkward(scaled([100, 0.1]), X[:1], X).compile()
    assert "loses accuracy" not in warning and build.outputs[0]["varies"] is False


def test_a_narrow_cure_is_still_advised_where_16_bits_are_refused():
    def retry(settings):
        if settings.activations == "16":
            raise CapscError("Its sums overflow.", "Leave out --activations.")
        return [Closeness("y", 100, 21.0)] if settings.output_type else poor

    poor = [Closeness("y", 100, 10.0, is_noisy=True)]
    remedies, reached = accuracy._search(poor, (), Settings(TARGETS["host"]), retry)
    assert [remedy.flag for remedy in remedies] == ["--output-type float32"]
    assert reached[0].snr_db == 21
