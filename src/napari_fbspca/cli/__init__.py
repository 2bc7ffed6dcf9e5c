"""The `fbspca` command. Its flags are public; its functions, but for `main`, are not."""

import atexit
import errno
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from napari_fbspca.cli.signals import Signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `fbspca` command, and return its exit status."""
    # All other imports come after this, so that Ctrl-C during them is as quiet as later.
    with Signals() as signals:
        try:
            return _run(argv, signals)
        except OSError as error:  # Those of named files have become `InputError` by now.
            return _end_without_output(error)
        except BaseException as error:  # a library may have turned the interrupt into its own error
            if not (signals.received or isinstance(error, KeyboardInterrupt)):
                raise
            print("fbspca: cancelled.", file=sys.stderr)
            return signals.exit_status


def _run(argv: Sequence[str] | None, signals: Signals) -> int:
    from napari_fbspca.cli.arguments import build_parser

    try:
        arguments = build_parser().parse_args(argv)
        if "numpy" not in sys.modules and "output" in arguments:
            _prepare_process()
        from napari_fbspca.cli.dispatch import dispatch  # after parsing, so that --help is instant

        signals.start_interrupting()
        return dispatch(arguments)
    finally:
        print(end="", flush=True)  # Python's own flush at its exit would fail with a traceback.


def _prepare_process() -> None:
    """Shorten the start and the end of a process that runs nothing but one job."""
    # Our own threads use the cores. OpenBLAS's would only spin while the modules load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # Python would search all objects for garbage before it exits.


def _end_without_output(error: OSError) -> int:
    """Report an error of the system in one line, or not at all if the output's reader has gone."""
    # Windows reports a closed pipe as an invalid argument.
    if error.errno not in (errno.EPIPE, *[errno.EINVAL] * (os.name == "nt")):
        with suppress(OSError):
            where = error.filename or "the output"
            print(f"fbspca: {where}: {error.strerror or error}. Check the disk.", file=sys.stderr)
    for stream in sys.stdout, sys.stderr:
        try:
            print(end="", file=stream, flush=True)
        except OSError:  # What it still holds goes nowhere.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return 1
