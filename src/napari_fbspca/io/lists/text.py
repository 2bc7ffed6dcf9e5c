"""Lines of a text file, however an editor saved it."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from napari_fbspca.errors import InputError

LARGEST_FILE = 2**32
_LONGEST_LINE = 2**16
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def content_lines(path: Path, *, comments: bool = False) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers; comments only on request."""
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise InputError(f"it has {size:,} bytes, but the limit is {LARGEST_FILE:,}. Split it.")
    with path.open("rb") as file:
        encoding = _encoding(file.read(4))
    # Bytes that are not UTF-8 pass through to the file system, as they do in RELION.
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    with path.open(encoding=encoding, errors=errors) as file:
        for line, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), start=1):
            if len(text) == _LONGEST_LINE or "\0" in text:
                raise InputError(
                    f"line {line} is not text, or is over {_LONGEST_LINE:,} characters long. "
                    "The file is damaged: export it again."
                )
            text = (
                text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)
            ).strip()
            if text and (comments or text[0] != "#"):
                yield line, text


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start.startswith(codecs.BOM_UTF16_LE) or start[1::2] == b"\0\0":
        return "utf-16-le"
    if start.startswith(codecs.BOM_UTF16_BE) or start[::2] == b"\0\0":
        return "utf-16-be"
    return "utf-8"
