"""What went wrong in Keras or in the user's code, out of the pages that Keras wraps round it."""

import re
import sysconfig
import traceback
from pathlib import Path

_COLOUR = re.compile(r"\x1b\[\d+m")
_ARGUMENTS = re.compile(r"(?s)((Call a|A)rguments received|=== Source Location Trace).*")
_QUOTED_FRAME = re.compile(r'File "(.+?)", line (\d+), in .*\n(.*)')
_WRAPPING = re.compile(r"(\w+: )?(Exception encountered when calling.*|in user code:)")
_KERAS_2_LAYER = re.compile(r"""calling layer ["'](.+?)["']\s+\(type (\w+)\)""")
_NAMED_ERROR = re.compile(r"\w+(Error|Exception)\b")
_LONGEST_REASON = 300


def root_cause(error: BaseException) -> str:
    """One line, from the first error in a chain."""
    error = _chain(error)[-1]
    text = _ARGUMENTS.sub("", _COLOUR.sub("", _text(error)))
    paragraph = _WRAPPING.sub("", _QUOTED_FRAME.sub("", text)).strip().split("\n\n")[0]
    reason = " ".join(paragraph.split())[:_LONGEST_REASON]
    return reason if _NAMED_ERROR.match(reason) else f"{type(error).__name__}: {reason}"


def explain(error: BaseException) -> str:
    """The layer and the line of the user's code, where there are such, and then the reason."""
    places = [place for place in (_layer(error), _line(error)) if place]
    return f"{', '.join(places)}: {root_cause(error)}" if places else root_cause(error)


def _text(error: BaseException) -> str:
    """A KeyError shows its argument as a Python literal, even if that is a page of text."""
    text = str(error)
    if isinstance(error, KeyError) and "\\n" in text:
        page = re.sub(r"(?m)(^|KeyError: )['\"]|['\"]$", r"\1", text)
        return page.replace("\\n", "\n").replace("\\x1b", "\x1b")
    return text


def _chain(error: BaseException) -> list[BaseException]:
    """From `error` back to the first one that led to it."""
    errors = [error]
    while True:
        # AutoGraph hides the original behind a StagingError if it cannot make one of that type.
        is_hidden = error.__suppress_context__ and type(error).__name__ != "StagingError"
        earlier = error.__cause__ or (None if is_hidden else error.__context__)
        if earlier is None or earlier in errors:
            return errors
        errors.append(error := earlier)


def _layer(error: BaseException) -> str | None:
    """The innermost. Keras 2 names it in the message; otherwise it is a frame's `self`."""
    if named := _KERAS_2_LAYER.findall(_text(error)):
        return "in layer '{}' ({})".format(*named[-1])
    frames = (frame for each in _chain(error) for frame, _ in traceback.walk_tb(each.__traceback__))
    owners = [frame.f_locals.get("self") for frame in frames]
    for owner in reversed(owners):
        is_layer = any(base.__name__ == "Layer" for base in type(owner).__mro__)
        if is_layer and (name := getattr(owner, "name", None)):
            return f"in layer '{name}' ({type(owner).__name__})"
    return None


def _line(error: BaseException) -> str | None:
    """The innermost. AutoGraph runs a rewritten copy of the code, and quotes the original."""
    frames = [
        (frame.filename, str(frame.lineno), frame.line or "")
        for each in _chain(error)
        for frame in traceback.extract_tb(each.__traceback__)
    ]
    frames += _QUOTED_FRAME.findall(_text(error))
    for file, number, code in reversed(frames):
        if _is_users(file):
            quoted = f" (`{code.strip()}`)" if code.strip() else ""
            return f"at line {number} of {file}{quoted}"
    return None


def _is_users(file: str) -> bool:
    package = Path(__file__).parents[1]
    libraries = [package, *map(Path, map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))]
    is_library = any(Path(file).is_relative_to(folder) for folder in libraries)
    return not is_library and not file.startswith("<") and "__autograph_generated" not in file
