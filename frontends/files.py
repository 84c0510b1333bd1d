"""Reading an ONNX file and its external data."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError, Message

from capsc.frontends import limits
from capsc.ir.errors import CapscError

EXPORT_AGAIN = "Copy or export the model again."
LFS_POINTER = b"version https://git-lfs"

_FROM_PYTORCH = "If it is a PyTorch checkpoint, export it with torch.onnx.export."


def read_onnx(path: Path) -> onnx.ModelProto:
    """The model in `path`, with all of its tensors in memory."""
    content = read_bytes(path, "The model file")
    if content.startswith((b"PK\x03\x04", b"\x80")):  # the magic numbers of zip and pickle
        raise CapscError(f"{path} is an archive or a pickle, not an ONNX model.", _FROM_PYTORCH)
    proto = onnx.ModelProto()
    try:
        proto.ParseFromString(content)
    except (DecodeError, UnicodeDecodeError):
        proto.Clear()
    if not proto.graph.output or not proto.opset_import:
        raise CapscError(f"{path} is truncated, damaged or not an ONNX model.", EXPORT_AGAIN)
    total = len(content)
    _check_text(proto, path)
    for tensor in _external_tensors(proto):
        tensor.raw_data = _external_data(tensor, path.parent)
        tensor.ClearField("external_data")
        tensor.ClearField("data_location")
        total += len(tensor.raw_data)
        limits.check(total, limits.MODEL_BYTES, f"Bytes in {path} and its external data")
    return proto


def check_in_memory(proto: onnx.ModelProto) -> None:
    """Refuse a ModelProto with external data, as it has no folder in which to look for it."""
    for tensor in _external_tensors(proto):
        raise CapscError(
            f"The data of tensor '{tensor.name}' is in a file that was not loaded.",
            "Pass the path of the model instead.",
        )


def refuse_lfs_pointer(head: bytes, origin: str) -> None:
    if head.startswith(LFS_POINTER):
        raise CapscError(f"{origin} is only a Git LFS pointer.", "Fetch it with `git lfs pull`.")


def read_bytes(path: Path, what: str, offset: int = 0, length: int | None = None) -> bytes:
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "is missing"
            raise CapscError(
                f"{what} {path} {problem}.",
                "Check the path. A model and its external data belong in one folder.",
            )
        size = path.stat().st_size
        length = max(size - offset, 0) if length is None else length
        limits.check(length, limits.MODEL_BYTES, f"Bytes in {path}")
        with path.open("rb") as file:
            refuse_lfs_pointer(file.read(len(LFS_POINTER)), f"{what} {path}")
            if size == 0 or offset + length > size:
                problem = "truncated" if size else "empty"
                raise CapscError(f"{what} {path} is {problem}.", EXPORT_AGAIN)
            file.seek(offset)
            return file.read(length)
    except OSError as error:
        raise CapscError(
            f"{what} {path} cannot be read: {error.strerror}.", "Check its path and permissions."
        ) from None


def _external_data(tensor: onnx.TensorProto, folder: Path) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    numbers = {key: entries[key] for key in ("offset", "length") if key in entries}
    if "\0" in location or not all(n.isdecimal() and len(n) < 20 for n in numbers.values()):
        raise CapscError(f"The external data entry of '{tensor.name}' is damaged.", EXPORT_AGAIN)
    if not (folder / location).resolve().is_relative_to(folder.resolve()):
        raise CapscError(
            f"The external data of tensor '{tensor.name}', {location}, lies outside the "
            "model's folder.",
            "Save the model again with its data beside it, as a file and not a link.",
        )
    span = {key: int(number) for key, number in numbers.items()}
    return read_bytes(folder / location, "The external data file", **span)


def _external_tensors(proto: onnx.ModelProto) -> Iterator[onnx.TensorProto]:
    for message in _messages(proto):
        if isinstance(message, onnx.TensorProto) and message.data_location == message.EXTERNAL:
            yield message


def _check_text(proto: onnx.ModelProto, path: Path) -> None:
    """Refuse a name that is not UTF-8, for which protobuf returns bytes."""
    for message in _messages(proto):
        for field, value in message.ListFields():
            if field.type == field.TYPE_STRING and not all(
                isinstance(v, str) for v in _each(value)
            ):
                raise CapscError(f"{path} is damaged: a name in it is not text.", EXPORT_AGAIN)


def _messages(message: Message) -> Iterator[Message]:
    yield message
    for field, value in message.ListFields():
        if field.type == field.TYPE_MESSAGE:
            for child in _each(value):
                assert isinstance(child, Message)
                yield from _messages(child)


def _each(value: object) -> Iterable[object]:
    """The items of a field, whether or not it is a repeated one."""
    repeated = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return value if repeated and isinstance(value, Iterable) else [value]
