"""The commands and their flags."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any


def build_parser() -> ArgumentParser:
    # Abbreviations would stop working when a later flag shares their start.
    parser = ArgumentParser(
        prog="fbspca",
        description="Rotation-invariant eigenimages and denoising of particle stacks. "
        "Without a command, opens napari with a sample stack.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(dest="command")
    _add_command(commands, "view", "open a stack in napari, with the docks")
    _add_command(commands, "info", "show what the reader sees in a file")
    denoise = _add_command(commands, "denoise", "fit a model and write the denoised stack")
    denoise.add_argument("-o", "--output", type=Path, required=True, help="a .mrcs or .tif file")
    denoise.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    denoise.add_argument("--json", action="store_true", help="print the summary as JSON")
    _add_fit_options(denoise.add_argument_group("fit"))
    return parser


def _add_command(commands: Any, name: str, summary: str) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    parser.add_argument("file", type=Path, nargs="+", help="a stack, a folder, or several files")
    parser.add_argument(
        "--bytes", choices=("signed", "unsigned"), help="override how 8-bit MRC pixels are read"
    )
    return parser


def _add_fit_options(group: Any) -> None:
    group.add_argument(
        "--radius", type=float, help="of the particle, in pixels (default: estimated)"
    )
    group.add_argument(
        "--least-squares", action="store_true", help="expand by exact least squares (slow)"
    )
