"""A build's time on a board: choosing the board, and the prediction that a compile records."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from capsc import runners
from capsc.compiler import profiling
from capsc.compiler.folder.files import MANIFEST, Files, write_folder
from capsc.compiler.settings import Settings
from capsc.compiler.validation.buffers import Buffer, noise_for
from capsc.frontends.board_file import BoardLike, find_board
from capsc.ir.boards import BoardSpec, describe_board
from capsc.ir.errors import CapscWarning, UsageError
from capsc.ir.targets import LIBRARIES, Target, find_target


def target_for(name: str | None, board: BoardSpec | None) -> Target:
    """The target that was named, or that the board implies. If both are given, they must agree."""
    if name is None:
        if board is None:
            raise UsageError("There is no target.", "Give a target, or a board that implies one.")
        return find_target(board.target)
    target = find_target(name)
    if board and board.target != name:
        raise UsageError(
            f"The board {board.name} has a {board.target}, but the target is {name}.",
            "Leave out -t, since --board implies it.",
        )
    return target


def board_for(manifest: runners.Manifest, wanted: BoardLike | None) -> BoardSpec | None:
    """The board to predict for: `wanted`, or else any that the build was compiled for."""
    if wanted is not None:
        board = find_board(wanted)
    elif manifest.get("board") is not None:
        board = describe_board(manifest["board"], f"The board in {MANIFEST}")
    else:
        return None
    if board.target != manifest["target"]:
        raise UsageError(
            f"The board {board.name} has a {board.target}, "
            f"but this build is for {manifest['target']}.",
            "Compile the model again with that --board.",
        )
    return board


def predicted(manifest: Mapping[str, Any], sources: Files, settings: Settings) -> dict[str, Any]:
    """`manifest`, with the settings' board and the time of one inference on noise."""
    if (board := settings.board) is None:
        return dict(manifest)
    described = {**manifest, "board": board.to_json()}
    if settings.kernels in LIBRARIES and settings.library is None:
        warnings.warn(
            f"The time on {board.name} cannot be predicted without {settings.kernels}. "
            "Pass --library with your copy.",
            CapscWarning,
            stacklevel=1,
        )
        return described
    library = Path(settings.library) if settings.library else None
    inputs = noise_for([Buffer.from_json(port) for port in manifest["inputs"]])
    with tempfile.TemporaryDirectory(prefix="capsc-") as folder:
        write_folder(Path(folder), sources)
        with runners.load(Path(folder), manifest, library=library) as device:
            profile = profiling.measure(device, inputs, board)
    layers = zip(manifest["layers"], profile.layers, strict=True)
    return described | {
        "ms": profile.ms,
        "prediction": {
            "compiler": Path(profile.compiler).name,
            "cycles": profile.cycles,
            "wait_cycles": profile.wait_cycles,
        },
        "layers": [layer | {"ms": each.ms} for layer, each in layers],
    }
