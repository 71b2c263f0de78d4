"""The ``af2ba`` command. Commands load on use, so that ``--help`` does not wait for torch."""

import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from torch_af2ba.cli.arguments import build_parser
from torch_af2ba.cli.console import complain
from torch_af2ba.cli.errors import InputError, explain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help(sys.stderr)
        return 2
    # A library that failed to write, as on a full disk, fails again when its objects are collected.
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    status, was_cut_short = 0, False
    try:
        import_module(f"{__name__}.{options.command}").run(options)
    except (KeyboardInterrupt, ModuleNotFoundError, MemoryError, OSError, InputError) as error:
        complain("error", explain(error, options.command))
        status = 130 if isinstance(error, KeyboardInterrupt) else 1
        was_cut_short = error.__cause__ is not None or not isinstance(error, InputError)
    finally:
        if was_cut_short:
            gc.collect()
        sys.unraisablehook = hook
    return status
