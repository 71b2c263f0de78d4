"""What a command prints. Results go to standard output, trouble to standard error."""

import os
import sys
from collections.abc import Iterable
from typing import TextIO


def say(line: str, notes: Iterable[str] = ()) -> None:
    for text in (line, *(f"  note: {note}" for note in notes)):
        _print(text, sys.stdout)


def complain(level: str, *messages: str) -> None:
    for message in messages:
        _print(f"af2ba: {level}: {' '.join(message.splitlines())}", sys.stderr)


def count(number: int, noun: str) -> str:
    """
    >>> count(1, "row"), count(1200, "class")
    ('1 row', '1,200 classes')
    """
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"


def shorten(text: str, length: int = 60) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def listing(items: Iterable[object], most: int = 5) -> str:
    """
    >>> listing("abc", most=2)
    "'a', 'b' and 1 more"
    """
    quoted = [repr(shorten(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def _print(line: str, stream: TextIO) -> None:
    # A cell must not drive the terminal, nor a narrow locale end the run.
    line = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in line)
    encoding = stream.encoding or "utf-8"
    try:
        print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):  # After `| head`, the files are still wanted.
            raise
