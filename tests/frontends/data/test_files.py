import gzip
import pickle
import random
import tracemalloc

import numpy as np
import onnx
import pytest
from numpy.testing import assert_array_equal
from PIL import ExifTags, Image

from capsc.frontends.data import open_samples
from capsc.ir.errors import CapscError, CapscWarning
from support import shared
from support.samples import pictures, read

RGB = pictures(4, 4, 6, 3)
GREY = RGB[..., 0]


def write_idx(path, array):
    code = {"|u1": 0x08, ">f4": 0x0D}[array.dtype.str]
    data = (
        bytes([0, 0, code, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()
    )
    path.write_bytes(gzip.compress(data, 1, mtime=0) if path.suffix == ".gz" else data)


def write_pb(path, array, name=""):
    path.parent.mkdir(exist_ok=True)
    onnx.save_tensor(onnx.numpy_helper.from_array(array, name), path)


def write_image(path, array, mode=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array).convert(mode).save(path, **options)


@pytest.mark.parametrize(("images", "labels"), [("", ""), (".gz", ".gz"), ("", ".gz")])
@pytest.mark.parametrize("dtype", ["u1", ">f4"])
def test_idx_finds_its_labels_beside_it(tmp_path, images, labels, dtype):
    path = tmp_path / f"t10k-images-idx3-ubyte{images}"
    write_idx(path, GREY.astype(dtype))
    assert read(path, (1, 4, 6))[1] is None
    write_idx(tmp_path / f"t10k-labels-idx1-ubyte{labels}", np.uint8([3, 1, 0, 2]))
    x, y = read(path, (1, 4, 6))
    assert_array_equal(x[:, 0], GREY)
    assert y == [3, 1, 0, 2]


def test_the_zoos_test_set_reads_as_a_file_or_either_folder():
    file = shared("models/cnn/mnist-8/test_data_set_0/input_0.pb")
    expected = onnx.numpy_helper.to_array(onnx.load_tensor(file))
    for path in (file, file.parent, file.parent.parent):
        assert_array_equal(read(path, (1, 28, 28))[0], expected)


@pytest.mark.parametrize("names", [("", ""), ("b", "a")])
def test_test_sets_feed_inputs_by_name_or_else_in_order(tmp_path, names):
    for number, start in ((2, 0), (10, 2)):
        for index, name in enumerate(names):
            file = tmp_path / f"test_data_set_{number}" / f"input_{index}.pb"
            write_pb(file, GREY[start : start + 2] // (index + 1), name)
    (batch,) = open_samples(tmp_path, {"a": (1, 4, 6), "b": (1, 4, 6)}).batches(9)
    assert_array_equal(batch.inputs[names[0] or "a"][:, 0], GREY)
    assert_array_equal(batch.inputs[names[1] or "b"][:, 0], GREY // 2)


@pytest.mark.parametrize(("classes", "labels"), [(("cat", "dog"), [0, 1]), (("3", "9"), [3, 9])])
@pytest.mark.filterwarnings("error")
def test_class_folders_take_turns_and_stray_files_are_skipped(tmp_path, classes, labels):
    for index, suffix in enumerate(["png", "BMP", "ppm", "tiff"]):
        write_image(tmp_path / classes[index % 2] / f"{index}.{suffix}", RGB[index])
    for stray in ("README.txt", ".DS_Store", f"{classes[0]}/Thumbs.db", f"{classes[0]}/._0.png"):
        (tmp_path / stray).write_text("stray")
    x, y = read(tmp_path, (3, 4, 6))
    assert_array_equal(x, RGB.transpose(0, 3, 1, 2))
    assert y == labels * 2


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA", "16 bits"])
@pytest.mark.parametrize("channels", [1, 3])
def test_an_image_takes_the_colours_of_the_model(tmp_path, mode, channels):
    stored = (GREY[0] * np.uint16(257), None) if mode == "16 bits" else (GREY[0], mode)
    write_image(tmp_path / "a.png", *stored)
    for path in (tmp_path, tmp_path / "a.png"):
        x, y = read(path, (4, 6, channels))
        assert_array_equal(x, GREY[:1, ..., None].repeat(channels, -1))
        assert y is None


def test_a_photo_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    write_image(tmp_path / "a.png", np.rot90(RGB[0]), exif=exif)
    assert_array_equal(read(tmp_path, (4, 6, 3))[0], RGB[:1])


def test_what_is_dropped_from_a_folder_is_reported(tmp_path):
    for name in ("a/0.png", "b/0.png", "cover.png"):
        write_image(tmp_path / name, pictures(4, 6, 4))
    with pytest.warns(CapscWarning, match="cover.png"), pytest.warns(match="transparent"):
        assert read(tmp_path, (4, 6, 3))[1] == [0, 1]


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ({}, "no images"),
        ({"a.png": GREY[0].T}, "4 wide and 6 high, which does not fit"),
        ({"a.png": GREY[0], "b.png": GREY[0, :3]}, r"b\.png is 6 wide and 3 high"),
        ({"train/a/0.png": GREY[0], "test/a/0.png": GREY[0]}, "splits"),
    ],
)
@pytest.mark.parametrize("shape", [(4, 6, 1), (4, 6)])
def test_a_folder_that_does_not_fit_is_refused(tmp_path, images, message, shape):
    for name, pixels in images.items():
        write_image(tmp_path / name, pixels)
    with pytest.raises(CapscError, match=message):
        read(tmp_path, shape)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.npy", None, "is missing"),
        ("d.npy", b"", "is empty"),
        ("d.npz", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("d.npy", pickle.dumps([1]), "pickled"),
        ("d.npz", b"PK\x03\x04", "cannot be read"),
        ("d.pb", b"\x08", "ONNX tensor"),
        ("d.png", b"text", "The image .* cannot be read"),
        ("d.idx", b"\0\0\x08\x02\xff\xff\xff\xff\0\0\0\x18", "cut short"),
        ("d.dat", bytes(range(256)), "not a kind of data file"),
    ],
)
def test_a_file_that_holds_no_data_is_refused_with_the_cause(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(CapscError, match=message):
        read(tmp_path / name, (4, 6))


WRITERS = {
    "d.npy": np.save,
    "d.npz": lambda path, x: np.savez_compressed(path, x=x, y=np.arange(len(x))),
    "d.idx.gz": write_idx,
    "d.csv": lambda path, x: np.savetxt(path, x.reshape(len(x), -1), "%d", ","),
    "d.pb": write_pb,
    "d.png": lambda path, x: write_image(path, x[0]),
}


@pytest.mark.parametrize("name", ["d.npy", "d.npz", "d.idx.gz", "d.csv"])
def test_memory_does_not_grow_with_the_number_of_samples(tmp_path, name):
    def peak(count):
        WRITERS[name](tmp_path / name, np.zeros((count, 1000), np.uint8))
        tracemalloc.start()
        batches = open_samples(tmp_path / name, {"x": (1, 1000)}).batches(2)
        assert sum(len(batch.inputs["x"]) for batch in batches) == count
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(300) - peak(30) < 270 * 1000 / 3


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.filterwarnings("ignore::capsc.ir.errors.CapscWarning")
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, name):
    path, rng, refused = tmp_path / name, random.Random(0), 0
    WRITERS[name](path, GREY)
    whole = path.read_bytes()
    for _ in range(100):
        at = rng.randrange(len(whole))
        rest = rng.choice([whole[at + 1 :]] * 3 + [whole[at:], b""])
        path.write_bytes(whole[:at] + rng.randbytes(1) + rest)
        try:
            assert np.isfinite(read(path, (4, 6))[0]).all()
        except CapscError:
            refused += 1
    assert refused
