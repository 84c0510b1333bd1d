"""A real board, running a build's harness at the other end of a serial line.

The frames are described in the harness's source.
"""

import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Self

import serial

from capsc.ir.errors import CapscError
from capsc.runners.machine import check_status
from capsc.runners.manifest import Manifest, port_bytes, state_bytes

_RESULT = struct.Struct("<iI")
"""What comes before the outputs in a reply: the run's status and its cycles."""
# Frames are delimited and escaped as in SLIP (RFC 1055).
_END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_IDENTIFY, _RUN, _RESET, _DAMAGED = b"I", b"R", b"Z", b"D"
_ATTEMPTS, _SILENT_ATTEMPTS = 8, 3
_GREETING_SECONDS = 2.0
_POLL_SECONDS = 0.02
_BITS_PER_BYTE = 10  # with the start bit and the stop bit


class Board:
    """`timeout` is how many seconds one inference may take. Use it in a `with` block."""

    def __init__(self, manifest: Manifest, port: str, baud: int, timeout: float) -> None:
        self._manifest, self.port, self._baud, self._timeout = manifest, port, baud, timeout
        self._sequence = 0
        self.cycles: list[int] = []
        """Of each inference, by the board's own counter; 0 if it has none."""
        self.retries = 0

    def __enter__(self) -> Self:
        try:
            self._line = serial.Serial(self.port, self._baud, timeout=_POLL_SECONDS)
        except (OSError, ValueError, OverflowError) as error:
            raise CapscError(
                f"The port {self.port} cannot be opened: {getattr(error, 'strerror', '') or error}",
                "Check its name and your permissions, and that no other program has it open.",
            ) from None
        try:
            self._check_build()
        except BaseException:
            self._line.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._line.close()

    @contextmanager
    def running(self, samples: Sequence[Sequence[bytes]]) -> Iterator[Iterator[list[bytes]]]:
        yield map(self.run, samples)

    def reset(self) -> None:
        """Set the state to real zeros. Only the harness of a model with state knows this."""
        self._exchange(_RESET, b"", 0, self._timeout)

    def run(self, inputs: Sequence[bytes]) -> list[bytes]:
        sizes = map(port_bytes, self._manifest["outputs"])
        edges = list(accumulate(sizes, initial=_RESULT.size))
        reply = self._exchange(_RUN, b"".join(inputs), edges[-1], self._timeout)
        status, cycles = _RESULT.unpack_from(reply)
        check_status(status)
        self.cycles.append(cycles)
        return [reply[start:end] for start, end in pairwise(edges)]

    def _check_build(self) -> None:
        reply = self._exchange(_IDENTIFY, b"", 4, min(_GREETING_SECONDS, self._timeout))
        self.retries = 0  # a start-up banner is no fault of the line
        if int.from_bytes(reply, "little") != self._manifest["build_id"]:
            raise CapscError(
                f"The board on {self.port} runs another build than this folder's.",
                "Build the firmware again from this folder, and flash it.",
            )

    def _exchange(self, kind: bytes, payload: bytes, reply_size: int, seconds: float) -> bytes:
        silences = 0
        for attempt in range(_ATTEMPTS):
            self.retries += attempt > 0
            if attempt == 0 or not state_bytes(self._manifest):
                # By a repeated number, a model with state knows not to take the step again.
                self._sequence = (self._sequence + 1) % 256
            header = kind + bytes([self._sequence])
            frame = _encode(header + payload)
            allowed = seconds + (len(frame) + 2 * reply_size) * _BITS_PER_BYTE / self._baud
            try:
                self._line.reset_input_buffer()
                self._line.write_timeout = allowed
                self._line.write(frame)
                reply = self._await(header, reply_size, time.monotonic() + allowed)
            except (TimeoutError, serial.SerialTimeoutException):
                reply, silences = None, silences + 1
            except Exception as error:  # a vanished port also raises termios.error, on POSIX
                raise self._failure(f"was disconnected ({error})", "Check the cable.") from None
            if reply is not None:
                return reply
            if silences == _SILENT_ATTEMPTS:
                raise self._failure(
                    f"gave no answer in {seconds:g} s, {silences} times",
                    "Check the cable and --baud, and that the firmware calls "
                    f"{self._manifest['name']}_harness_serve(). For a slow model, raise --timeout.",
                )
        raise self._failure(
            f"lost or damaged {_ATTEMPTS} messages in a row", "Check the wiring, or lower --baud."
        )

    def _await(self, header: bytes, size: int, deadline: float) -> bytes | None:
        """The payload of the answer to `header`; None if the request or the answer was damaged."""
        pending = b""
        while time.monotonic() < deadline:
            pending += self._line.read(max(self._line.in_waiting, 1))
            *frames, pending = pending.split(_END)
            messages = [_decode(frame) for frame in frames if frame]
            for message in messages:
                if message and message.startswith(header) and len(message) == len(header) + size:
                    return message[len(header) :]
            if any(message is None or message.startswith(_DAMAGED) for message in messages):
                return None
        raise TimeoutError

    def _failure(self, what: str, next_step: str) -> CapscError:
        progress = f", after {len(self.cycles)} samples" if self.cycles else ""
        return CapscError(f"The board on {self.port} {what}{progress}.", next_step)


def _encode(message: bytes) -> bytes:
    checked = message + zlib.crc32(message).to_bytes(4, "little")
    return _END + checked.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END) + 2 * _END


def _decode(frame: bytes) -> bytes | None:
    checked = frame.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
    message, crc = checked[:-4], int.from_bytes(checked[-4:], "little")
    return message if message and zlib.crc32(message) == crc else None
