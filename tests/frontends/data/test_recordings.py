"""Sensor recordings in CSV, audio in WAV, and folders of either."""

import tracemalloc

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from capsc.ir.errors import CapscError, CapscWarning
from support.samples import read

pytestmark = pytest.mark.filterwarnings("error")

SIGNAL = np.random.default_rng(0).integers(-99, 99, (20, 3)) / 4
WINDOWS = SIGNAL[:16].reshape(2, 8, 3)


def write(path, header="timestamp,accX,accY,accZ", time=lambda n: 20 * n, signal=SIGNAL, more=""):
    rows = [",".join(map(str, [time(n), *row])) + more for n, row in enumerate(signal)]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize(
    "name",
    ["timestamp", "Time (s)", "t", "time_ms", "timeStamp", "seconds_elapsed", "ms", "sample"],
)
def test_the_time_column_may_have_any_usual_name(tmp_path, name):
    x, y = read(write(tmp_path / "a.csv", f"{name},acc_x,acc_y,acc_z"), (8, 3))
    assert_array_equal(x, WINDOWS)
    assert y is None


def test_the_time_may_be_a_date_or_have_no_name(tmp_path):
    dated = write(tmp_path / "a.csv", "when,x,y,z", lambda n: f"2024-05-01 12:00:{n:02}")
    with pytest.warns(CapscWarning, match="Skipped.*'when'"):
        assert_array_equal(read(dated, (8, 3))[0], WINDOWS)
    with pytest.warns(CapscWarning, match="taken as the time"):
        assert_array_equal(read(write(tmp_path / "b.csv", ""), (8, 3))[0], WINDOWS)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((3, 8), WINDOWS.swapaxes(1, 2)),
        ((1, 3, 8), WINDOWS.swapaxes(1, 2)[:, None]),
        ((8, 3, 1), WINDOWS[..., None]),
        ((24,), WINDOWS.reshape(2, 24)),
        ((3,), SIGNAL),
    ],
)
def test_windows_take_the_inputs_layout(tmp_path, shape, expected):
    assert_array_equal(read(write(tmp_path / "a.csv"), shape)[0], expected)


@pytest.mark.parametrize("hop", [1, 5, 11, 50])
def test_windows_start_a_hop_apart(tmp_path, monkeypatch, hop):
    monkeypatch.setattr("capsc.frontends.data.csv_file._BLOCK_VALUES", 9)
    x, _ = read(write(tmp_path / "a.csv"), (8, 3), hop=hop)
    assert_array_equal(x, [SIGNAL[at : at + 8] for at in range(0, 13, hop)])


def test_a_window_has_the_commonest_label_of_its_rows(tmp_path):
    path = write(tmp_path / "a.csv", "t,label,x,y,z", lambda n: f"{n},{int(n > 9)}")
    assert read(path, (8, 3))[1] == [0, 1]


def test_each_folder_is_a_class_and_no_window_spans_two_files(tmp_path):
    write(tmp_path / "walk/1.csv")
    write(tmp_path / "idle/1.csv", "t,accZ,accY,accX", signal=SIGNAL[:9, ::-1])
    write(tmp_path / "idle/2.csv", signal=SIGNAL[:7])
    with pytest.warns(CapscWarning, match="shorter than one window: '2.csv'"):
        x, y = read(tmp_path, (8, 3), columns=("accX", "accY", "accZ"))
    assert_array_equal(x, WINDOWS[[0, 0, 1]])
    assert y == [0, 1, 1]


def test_a_recording_that_is_too_short_or_too_wide_is_refused(tmp_path):
    with pytest.raises(CapscError, match=r"20 rows.*takes 32"):
        read(write(tmp_path / "a.csv"), (32, 3))
    with pytest.raises(CapscError, match="'accX', 'accY', 'accZ'"):
        read(write(tmp_path / "a.csv"), (8, 2))


def test_memory_does_not_grow_with_a_recording(tmp_path, monkeypatch):
    monkeypatch.setattr("capsc.frontends.data.csv_file._BLOCK_VALUES", 300)

    def peak(repeats):
        path = write(tmp_path / "a.csv", signal=np.tile(SIGNAL, (repeats, 1)))
        tracemalloc.start()
        read(path, (8, 3), hop=200)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(200) < 1.5 * peak(20)


TONE = (np.sin(np.arange(50)) * 20000).astype(np.int16)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "PCM_32", "FLOAT"])
def test_audio_of_any_depth_counts_in_16_bit_steps(tmp_path, subtype):
    soundfile.write(tmp_path / "a.wav", TONE / 32768, 16000, subtype)
    x, _ = read(tmp_path / "a.wav", (20,), "x/32768", hop=10)
    assert_allclose(x * 32768, [TONE[at : at + 20] for at in (0, 10, 20, 30)], atol=1)


def test_audio_with_no_preprocess_gets_a_word_on_its_scale(tmp_path):
    soundfile.write(tmp_path / "a.wav", TONE, 16000)
    with pytest.warns(CapscWarning, match="x/32768"):
        assert_array_equal(read(tmp_path / "a.wav", (50, 1))[0].ravel(), TONE)


def test_short_clips_are_padded_and_stereo_is_averaged_for_a_mono_model(tmp_path):
    for name, sound in {"no": TONE[:30], "yes": np.stack([TONE, 0 * TONE], 1)}.items():
        (tmp_path / name).mkdir()
        soundfile.write(tmp_path / name / "a.wav", sound, 8000)
    with pytest.warns(CapscWarning, match="silence is added|are averaged") as said:
        x, y = read(tmp_path, (50,), "x")
    assert_array_equal(x, [np.pad(TONE[:30], (0, 20)), TONE / 2])
    assert (y, len(said)) == ([0, 1], 2)


def test_audio_at_another_rate_or_for_a_spectrogram_is_refused(tmp_path):
    soundfile.write(tmp_path / "a.wav", TONE, 8000)
    with pytest.raises(CapscError, match=r"8,000 samples a second.*16,000"):
        read(tmp_path / "a.wav", (50,), "x", sample_rate=16000)
    with pytest.raises(CapscError, match="spectrogram"):
        read(tmp_path / "a.wav", (5, 10), "x")
