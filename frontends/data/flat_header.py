"""A header such as x0,y0,z0,x1,y1,z1, which says how a flat row holds channels and steps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array

_NUMBERED = (
    re.compile(r"(?P<channel>.*?\D)[-_ .\[(]*?(?P<step>\d{1,9})[\])]?"),
    re.compile(r"t?(?P<step>\d{1,9})[-_ .]?(?P<channel>\D.*)"),
)


@dataclass(frozen=True)
class FlatHeader:
    channels: list[str]
    places: Array
    """[steps, channels]: where each value is among the names."""


def flat_header(names: Sequence[str]) -> FlatHeader | None:
    """Only if there are several channels and steps, and each pair of them has one name."""
    for pattern in _NUMBERED:
        matches = [match for name in names if (match := pattern.fullmatch(name))]
        places = {
            (int(match["step"]), match["channel"].rstrip("-_ .[(")): at
            for at, match in enumerate(matches)
        }
        steps = list(dict.fromkeys(step for step, _ in places))
        channels = list(dict.fromkeys(channel for _, channel in places))
        is_whole = len(names) == len(places) == len(steps) * len(channels)
        if is_whole and len(steps) > 1 < len(channels):
            # Steps that count down are lags, oldest first. Any other order may be that of text.
            steps = steps if steps == sorted(steps, reverse=True) else sorted(steps)
            return FlatHeader(channels, np.array([[places[s, c] for c in channels] for s in steps]))
    return None
