"""Running a command, so that a warning or bad input takes one line."""

import logging
import sys
import warnings
from argparse import Namespace
from io import TextIOWrapper

from napari_fbspca.cli import commands, jobs, maps, measuring, screening, whole_images
from napari_fbspca.errors import InputError, InputWarning, explain

_MODULES = {
    "ctf": whole_images,
    "pick": whole_images,
    "measure": measuring,
    "reconstruct": maps,
    "screen": screening,
}


def dispatch(arguments: Namespace) -> int:
    """Call the function that is named like the command, and return the exit status."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console can show σ or Å
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # InputError reports damaged files.
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            on_particles = jobs if "output" in arguments else commands
            module = _MODULES.get(arguments.command, on_particles)
            getattr(module, arguments.command or "demonstrate")(arguments)
        except (InputError, MemoryError) as error:
            print(f"fbspca: {explain(error)}", file=sys.stderr)
            return 1
    return 0


def _show_warning(message: object, *details: object, **more: object) -> None:
    print(f"fbspca: warning: {message}", file=sys.stderr)
