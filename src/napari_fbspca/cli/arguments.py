"""The commands and their flags."""

from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from pathlib import Path
from typing import Any

from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.options import options_of
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.maps.settings import MapSettings, MixtureSettings
from napari_fbspca.pipeline.preprocessing.settings import FitSettings

_WHOLE_IMAGES = "MRC, TIFF or PNG files, folders, a list of micrographs (.star) or a project (.npz)"


def build_parser() -> ArgumentParser:
    # Abbreviations would stop working when a later flag shares their start.
    parser = ArgumentParser(
        prog="fbspca",
        description="Rotation-invariant eigenimages and denoising of particle stacks. "
        "Without a command, opens napari with a sample stack.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(dest="command")
    view = _add_particle_command(commands, "view", "open a stack in napari, with the panel")
    view.add_argument("--model", type=Path, help="show this saved model or work on the stack")
    _add_kind(view)
    _add_particle_command(commands, "info", "show what the reader sees in a file")
    _add_ctf(commands)
    _add_picking(commands)
    _add_screening(commands)
    denoise = _add_job(commands, "denoise", "write the denoised stack", "a .mrcs or .tif file")
    denoise.add_argument("--save-model", type=Path, metavar="MODEL", help="write the model (.npz)")
    denoise.add_argument(
        "--method",
        choices=("wiener", "classes", "map"),
        help="classes is sharper and map sharpest, but both borrow from other particles "
        "(default: wiener, or a project's own)",
    )
    _add_options(denoise, "Wiener filter", FilterChoice)
    classify = _add_job(commands, "classify", "group the particles by view", "the classes (.npz)")
    classify.add_argument(  # In the other commands, this flag gives a map's point group.
        "--symmetry",
        dest=options_of(ClassSettings)["symmetry"].argument,
        type=int,
        default=SUPPRESS,
        metavar="N",
        help="the same as --plane-symmetry",
    )
    add = _add_particle_outputs(classify, "class and pose")
    add("--averages", type=Path, metavar="FILE", help="the class averages (.mrcs or .tif)")
    add("--deviations", type=Path, metavar="FILE", help="their maps of standard deviation")
    add("--without-symmetry", type=Path, metavar="FILE", help="the averages without --symmetry")
    add(
        "--aligned",
        type=Path,
        metavar="FILE",
        help="the particles, turned like their averages (.mrcs or .tif)",
    )
    reconstruct = _add_job(commands, "reconstruct", "make a first 3D map", "the map (.mrc)")
    add = _add_particle_outputs(reconstruct, "angles and shift")
    add("--save-model", type=Path, metavar="MODEL", help="model, classes and map together (.npz)")
    add("--half-maps", action="store_true", help="NAME_half1.mrc and NAME_half2.mrc, unfiltered")
    add("--flip-hand", action="store_true", help="write the mirror image, with its poses")
    maps = options_of(MixtureSettings)["maps"]
    reconstruct.add_argument(
        maps.flag,
        type=int,
        default=SUPPRESS,
        metavar=maps.metavar,
        help=f"{maps.description} They are NAME_1.mrc and so on (default: 1).",
    )
    _add_measure(commands)
    _add_repeat(commands)
    for job in denoise, reconstruct, _add_variability(commands):
        _add_options(job, "map", MapSettings)
    return parser


def _add_measure(commands: Any) -> None:
    summary = "measure each particle, and compare conditions"
    parser = _add_job(commands, "measure", summary, "a row for each particle (.csv)")
    add = parser.add_argument_group("measuring").add_argument
    add("--diameter", type=int, metavar="PX", help="to pick whole images by (default: estimated)")
    add("--summary", type=Path, metavar="FILE", help="means and differences by condition (.csv)")
    add("--profiles", type=Path, metavar="FILE", help="radial and angular profiles (.csv)")
    add("--save-model", type=Path, metavar="PROJECT", help="all results together (.npz)")
    add("--control", metavar="NAME", help="the condition to compare to (default: the first)")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--conditions",
        metavar="{folder,file,none,LIST.csv}",
        help="what gives a file its condition; a list has the columns file and condition "
        "(default: folder, or a project's own)",
    )
    add("--pattern", help="conditions from the names: words such as 'ctrl,drug', or '*_(*)_*'")


def _add_repeat(commands: Any) -> None:
    summary = "apply a project's steps to other files"
    parser = _add_particle_command(commands, "repeat", summary, first="project")
    _add_output(parser, "the new project (.npz)")
    parser.add_argument("--report", type=Path, metavar="FILE", help="write a report (.html)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_variability(commands: Any) -> ArgumentParser:
    series = "averages along one mode (.mrcs, .tif or .gif)"
    parser = _add_job(commands, "variability", "find how the molecule changes", series)
    add = parser.add_argument_group("variability").add_argument
    add("--3d", dest="in_3d", action="store_true", help="about a map, not about class averages")
    add("--labels", type=int, nargs="+", metavar="N", help="only these classes of --model, from 0")
    add("--mask", type=Path, metavar="FILE", help="an image or map that is zero outside one part")
    add("--mode", type=int, default=1, metavar="N", help="the one to write (default: 1)")
    add("--steps", type=int, default=10, metavar="N", help="of the series (default: 10)")
    add("--table", type=Path, metavar="FILE", help="each particle's coordinates (.csv)")
    add("--save-model", type=Path, metavar="MODEL", help="all results together (.npz)")
    return parser


def _add_ctf(commands: Any) -> None:
    parser = _add_file_command(
        commands, "ctf", "estimate the CTF of each micrograph", _WHOLE_IMAGES
    )
    _add_output(parser, "the list of micrographs, for RELION and for pick (.star)")
    parser.add_argument("--phase-shift", action="store_true", help="estimate a phase plate's too")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_picking(commands: Any) -> None:
    parser = _add_file_command(
        commands, "pick", "find the particles in whole images", _WHOLE_IMAGES
    )
    _add_output(parser, "the picks (.star)")
    add = parser.add_argument
    add("--diameter", type=float, required=True, metavar="PX", help="of a particle, in pixels")
    add("--threshold", type=float, metavar="SCORE", help="lower picks more (default: estimated)")
    add("--mask", type=Path, metavar="FILE", help="an image that is zero where nothing is picked")
    add("--box", type=int, metavar="PX", help="to note in the list (default: about 1.5 diameters)")
    _add_kind(parser)


def _add_screening(commands: Any) -> None:
    summary = "give each micrograph a verdict, also while they are collected"
    parser = _add_file_command(commands, "screen", summary, "folders of micrographs or movies")
    _add_output(parser, "a folder for the table, the report and the project; a run goes on from it")
    add = parser.add_argument
    add("--watch", action="store_true", help="go on as files arrive, until Ctrl-C")
    add(
        "--drop",
        action="append",
        default=[],
        metavar="RULE",
        help="drop micrographs by a column of the table, such as 'fit>6'; may be repeated",
    )
    add("--phase-shift", action="store_true", help="estimate a phase plate's too")
    add("--diameter", type=int, metavar="PX", help="of a particle (default: estimated)")
    add("--box", type=int, metavar="PX", help="to cut around one (default: about 1.5 diameters)")
    add("--symmetry", default=SUPPRESS, metavar="GROUP", help="of the map that measures the views")
    _add_kind(parser)


def _add_kind(parser: ArgumentParser) -> None:
    """Add --kind to a command that lacks the other options of a fit."""
    declared = options_of(FitSettings)["kind"]
    parser.add_argument(
        declared.flag, choices=declared.choices, default=SUPPRESS, help=declared.description
    )


def _add_output(parser: ArgumentParser, output: str) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, help=output)
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def _add_job(commands: Any, name: str, summary: str, output: str) -> ArgumentParser:
    """Add a command that fits or loads a model, and writes an output."""
    parser = _add_particle_command(commands, name, summary)
    _add_output(parser, output)
    parser.add_argument("--report", type=Path, metavar="FILE", help="write a report (.html)")
    parser.add_argument("--model", type=Path, help="apply this saved model instead of fitting")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_options(parser, "fit", FitSettings)
    _add_options(parser, "classes", ClassSettings)
    return parser


def _add_particle_command(
    commands: Any, name: str, summary: str, first: str = ""
) -> ArgumentParser:
    """Add a command that opens particles, from stacks, lists or coordinates."""
    files = (
        "MRC, TIFF, a folder, a list (.star, .cs, .csg, .txt), coordinates (.star, .box, .csv) "
        "or a project (.npz)"
    )
    parser = _add_file_command(commands, name, summary, files, first)
    add = parser.add_argument_group("coordinates").add_argument
    add("--box", type=int, metavar="PX", help="to cut around them")
    add(
        "--fix-coordinates",
        action="store_true",
        help="scale, flip or swap them if they miss the particles",
    )
    add("--remove-duplicates", action="store_true", help="leave out second picks of a particle")
    return parser


def _add_file_command(
    commands: Any, name: str, summary: str, files: str, first: str = ""
) -> ArgumentParser:
    """Add a command with the flags that all share: its files, how to read them, and the optics."""
    parser: ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    if first:
        parser.add_argument(first, type=Path, help="the saved work whose steps to take (.npz)")
    parser.add_argument("file", type=Path, nargs="+", help=files)
    parser.add_argument("--data-dir", type=Path, help="where else to look for a list's images")
    parser.add_argument(
        "--bytes", choices=("signed", "unsigned"), help="override how 8-bit MRC pixels are read"
    )
    parser.add_argument("--channel", type=int, metavar="N", help="the one to work on, from 0")
    parser.add_argument(
        "--projection",
        type=_projection,
        metavar="{auto,sum,max,off,N}",
        help="of the frames or planes of whole images; N takes one plane, from 0 "
        "(default: the sum, if they show one field)",
    )
    parser.add_argument(
        "--series",
        type=_series,
        metavar="N[,N]",
        help="of an instrument's file, from 0 (default: the most that are alike, or the height)",
    )
    parser.add_argument(
        "--no-level",
        dest="level",
        action="store_false",
        help="keep the tilt and the offsets of the scan lines in an AFM file's heights",
    )
    add = parser.add_argument_group("microscope, if the file lacks it or has it wrong").add_argument
    add("--pixel-size", type=float, metavar="A", help="in angstrom")
    add("--voltage", type=float, metavar="KV", help="in kV")
    add("--cs", type=float, metavar="MM", help="the spherical aberration, in mm")
    add("--amplitude-contrast", type=float, metavar="Q", help="a fraction, such as 0.1")
    return parser


def _series(words: str) -> tuple[int, ...]:
    if not all(word.strip().isdecimal() for word in words.split(",")):
        raise ArgumentTypeError(f"{words!r} is not a number from 0, or several with commas between")
    return tuple(map(int, words.split(",")))


def _projection(word: str) -> str:
    if word not in ("auto", "sum", "max", "off") and not word.isdecimal():
        raise ArgumentTypeError(f"{word!r} is not auto, sum, max, off or a plane's number from 0")
    return word


def _add_options(parser: ArgumentParser, title: str, settings: type) -> None:
    """Add a flag for each option of a settings class. Only given flags reach the namespace."""
    group = parser.add_argument_group(title)
    for name, declared in options_of(settings).items():
        if settings is MapSettings and name == "seed":
            continue  # Classes and maps share their seed.
        details: dict[str, Any] = {"help": declared.description.replace("%", "%%")}
        if declared.kind is not bool:
            details |= {
                "type": declared.kind,
                "metavar": declared.metavar,
                "choices": [*declared.choices] or None,
            }
            details |= {"action": "append" if declared.repeats else "store"}
        elif (default := getattr(settings, name)) is None:
            details |= {"action": BooleanOptionalAction}
        else:
            details |= {"action": "store_false" if default else "store_true"}
            details["help"] = "Switch this off: " * default + details["help"]
        group.add_argument(
            declared.flag, dest=declared.argument or name, default=SUPPRESS, **details
        )


def _add_particle_outputs(parser: ArgumentParser, columns: str) -> Any:
    """Add --table, --select and --min-confidence, and return their group's `add_argument`."""
    add = parser.add_argument_group("further outputs").add_argument
    add("--table", type=Path, metavar="FILE", help=f"each particle's {columns} (.csv)")
    add(
        "--select", type=Path, metavar="FILE", help="the confident ones (.star, .cs, .pkl or .mrcs)"
    )
    add(
        "--min-confidence",
        type=float,
        metavar="C",
        help="for that (default: 0.5, or a saved selection)",
    )
    return add
