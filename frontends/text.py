"""Small text files, however an editor saved them."""

import codecs
import re


def decode_text(data: bytes) -> str:
    """UTF-8, or UTF-16 with its mark, with any line ends. Other bytes become U+FFFD."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return re.sub(r"\r\n?", "\n", data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace"))
