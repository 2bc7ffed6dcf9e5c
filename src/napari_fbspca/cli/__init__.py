"""The `fbspca` command. Its flags are public; its functions, but for `main`, are not."""

import logging
import sys
import warnings
from collections.abc import Sequence
from io import TextIOWrapper

from napari_fbspca.cli.arguments import build_parser
from napari_fbspca.errors import InputError, InputWarning, explain


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console can show σ or Å
    from napari_fbspca.cli import commands, jobs  # after parsing, so that --help is instant

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # our one message says it
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            module = jobs if arguments.command in ("denoise", "classify") else commands
            getattr(module, arguments.command or "demonstrate")(arguments)
        except (InputError, MemoryError) as error:
            print(f"fbspca: {explain(error)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("fbspca: cancelled.", file=sys.stderr)
            return 130
    return 0


def _show_warning(message: object, *details: object, **more: object) -> None:
    print(f"fbspca: warning: {message}", file=sys.stderr)
