"""Open a file as bytes or as numbered lines, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .._base.errors import InputError, SchattenError, TooLargeError

BLOCK_CHARACTERS = 2**21
MAX_LINE = 2**25

_MAGIC = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
}


@contextmanager
def reading(where: object) -> Iterator[None]:
    """Give one line for whatever a decoder raises. Each has error types of its own, hence the wide net."""
    try:
        yield
    except (SchattenError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{where} cannot be read: permission denied; check its permissions") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{where} cannot be read ({cause}); check that it is whole and undamaged") from error


class _Checked(io.RawIOBase):
    def __init__(self, where: object, stream: Any) -> None:
        self._where, self._stream = where, stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with reading(self._where):
            return int(self._stream.readinto(buffer))


def checked(where: object, stream: Any) -> io.BufferedReader:
    """The same bytes, with a failure to read them reported as bad input."""
    return io.BufferedReader(_Checked(where, stream), 2**16)


def compression(path: Path) -> str | None:
    with reading(path), path.open("rb") as file:
        start = file.read(10)
    return next((name for magic, name in _MAGIC.items() if start.startswith(magic)), None)


def zip_members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]


def _decompressed(path: Path, stack: ExitStack) -> Any:
    kind = compression(path)
    if kind == "zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = zip_members(archive)
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files; unzip it and give the one with the matrix")
        return archive.open(names[0])
    if kind == "zstd":
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
        return zstd.open(path)
    openers: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open, None: open}
    return openers[kind](path, "rb")


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    with ExitStack() as stack:
        with reading(path):
            stream = stack.enter_context(_decompressed(path, stack))
        yield checked(path, stream)


def _marked_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else None


def _unmarked_encoding(start: bytes) -> str:
    # Digits in UTF-16 have a zero byte each. Anything else passes as UTF-8: numbers are ASCII in
    # every legacy code page, and a byte that does not decode can never become part of one.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


class Lines:
    """A text file's lines, without their ends. ``number`` counts those handed out so far."""

    def __init__(self, path: Path, text: io.TextIOWrapper) -> None:
        self.path, self._text = path, text
        self.number = 0

    def error(self, number: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {max(number, 1)}: {problem}")

    def _read(self, ahead: int) -> str:
        try:
            start, rest = self._text.read(ahead), self._text.readline(MAX_LINE)
        except UnicodeError as error:
            raise InputError(f"{self.path} is not {self._text.encoding} text; check --encoding") from error
        if len(rest) == MAX_LINE and not rest.endswith("\n"):
            raise TooLargeError(
                f"{self.path} has a line of over {MAX_LINE:,} characters; use a binary format such as .npy"
            )
        return start + rest

    def next_filled(self, comment: str | None = None) -> str | None:
        """The next line that is neither blank nor a comment, stripped."""
        while line := self._read(0):
            self.number += 1
            if (line := line.strip()) and not (comment and line.startswith(comment)):
                return line
        return None

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """The remaining lines a few megabytes at a time, each list with the number of its first line."""
        while text := self._read(BLOCK_CHARACTERS):
            # Ctrl-Z is the end-of-file mark of DOS programs.
            block = text.removesuffix("\x1a").removesuffix("\n").split("\n")
            self.number += len(block)
            yield self.number - len(block) + 1, block


@contextmanager
def open_lines(path: Path, encoding: str | None = None) -> Iterator[Lines]:
    with open_bytes(path) as stream:
        start = stream.peek(4096)[:4096]
        name = _marked_encoding(start) or encoding or _unmarked_encoding(start)
        try:
            text = io.TextIOWrapper(stream, name, errors="replace")
        except LookupError:
            raise InputError(f"{name!r} is not a text encoding; give a name such as cp1252") from None
        yield Lines(path, text)


def quoted(text: str) -> str:
    """Part of a file, short and safe enough for a one-line message."""
    text = text.strip()
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listed(names: list[str], show: Callable[[str], str] = quoted) -> str:
    return ", ".join(map(show, names[:8])) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


class Skipped:
    """Lines of one kind that are not in the matrix. Only the first few numbers are kept."""

    def __init__(self, kind: str) -> None:
        self._kind, self._count = kind, 0
        self._first: list[int] = []

    def add(self, number: int) -> None:
        self._count += 1
        self._first += [number] * (self._count <= 8)

    def notes(self) -> list[str]:
        s, more = "s" * (self._count > 1), " and more" * (self._count > 8)
        where = f"line{s} {', '.join(map(str, self._first))}{more}"
        return [f"left out {self._count:,} {self._kind}{s}, at {where}"] if self._count else []
