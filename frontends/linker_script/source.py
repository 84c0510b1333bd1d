"""The text of a GNU ld script, without its comments and with the files that it includes."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from capsc.frontends.text import decode_text
from capsc.ir.errors import CapscError

_LARGEST_TEXT = 1 << 20
_MOST_INCLUDES = 256
_DEEPEST_INCLUDE = 10
"""As in ld."""
# In a file pattern such as drivers/*.o, the slash and star start no comment.
_COMMENT = re.compile(
    r"""("[^"\n]*")|(?!(?<=[\w*])/\*[.(:/])/\*.*?(?:\*/|\Z)|//[^\n]*|^[ \t]*\# [^\n]*""",
    re.S | re.M,
)
_COMMAND = re.compile(
    r'\bSEARCH_DIR\s*\(\s*"?(?P<folder>[^")\n\0]{1,200})"?\s*\)'
    r'|(?<![\w.])INCLUDE(?:\s*"(?P<quoted>[^"\n\0]{1,200})"|\s+(?P<bare>[\w./+$~-]{1,200}))'
)


def unreadable(path: Path, cause: str) -> CapscError:
    return CapscError(
        f"The linker script {path} cannot be used: {cause}.",
        "Give the script that ld reads, after any preprocessing, or give --ram and --flash.",
    )


@dataclass
class Source:
    """ld looks for an included file where it runs and in each -L folder. We know neither, and try
    the including file's folder, the script's, the current one and each SEARCH_DIR."""

    missing: list[str] = field(default_factory=list)
    """The included files that were not found."""
    _folders: list[Path] = field(default_factory=lambda: [Path()])
    _characters: int = 0
    _files: int = 0

    def read(self, path: Path, parents: tuple[Path, ...] = ()) -> str:
        text = _COMMENT.sub(lambda m: m[1] or " " + "\n" * m[0].count("\n"), self._decode(path))
        if len(parents) > _DEEPEST_INCLUDE:
            raise unreadable(path, "it includes too much")

        def expand(command: re.Match[str]) -> str:
            if folder := command["folder"]:
                self._folders += [path.parent / folder, Path(folder)]
                return ""
            name = command["quoted"] or command["bare"]
            for place in (path.parent, *(each.parent for each in parents), *self._folders):
                if (place / name).is_file():
                    return self.read(place / name, (path, *parents))
            self.missing.append(name)
            return ""

        return _COMMAND.sub(expand, text)

    def _decode(self, path: Path) -> str:
        try:
            with path.open("rb") as stream:
                data = stream.read(_LARGEST_TEXT + 1)
        except OSError as error:
            raise unreadable(path, (error.strerror or "it cannot be read").lower()) from None
        self._characters, self._files = self._characters + len(data), self._files + 1
        if self._characters > _LARGEST_TEXT or self._files > _MOST_INCLUDES:
            raise unreadable(path, "it is larger than 1 MiB, or includes too much")
        return decode_text(data)
