"""The command that finds particles in whole images."""

import json
import math
import time
from argparse import Namespace

from napari_fbspca.cli import inputs
from napari_fbspca.cli.progress import ProgressBar
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.picks.micrographs import open_micrographs
from napari_fbspca.io.picks.picks import Picks, box_for, check_box
from napari_fbspca.pipeline.classes.selection import export_selection
from napari_fbspca.pipeline.picking.by_diameter import pick_by_diameter
from napari_fbspca.pipeline.picking.candidates import describe_picks
from napari_fbspca.pipeline.running.runner import Runner


def pick(arguments: Namespace) -> None:
    started, output, optics = time.perf_counter(), arguments.output, inputs.given_optics(arguments)
    paths = [path.absolute() for path in arguments.file]
    micrographs = open_micrographs(paths, inputs.signed_bytes(arguments))
    name = str(paths[0].parent if paths[1:] else paths[0])
    if not has_suffix(output, (".star",)):
        raise InputError(f"{output}: picks are written for RELION. End this name in .star.")
    check_target(output, overwrite=arguments.overwrite)
    if arguments.box is not None:
        check_box(name, arguments.box)
    if not math.isfinite(arguments.threshold or 0):
        raise InputError(
            f"{name}: --threshold is {arguments.threshold}. Choose a number, such as 5."
        )
    with ProgressBar() as progress:
        found = pick_by_diameter(micrographs, arguments.diameter, Runner(progress))
        threshold = found.proposed if arguments.threshold is None else arguments.threshold
        picks = Picks(name, micrographs, *found.above(threshold), optics=optics)
        if not len(picks):
            raise InputError(
                f"{name}: nothing scores over {threshold:g}. "
                "Check the diameter, or lower --threshold."
            )
        stack = picks.boxed(arguments.box or box_for(arguments.diameter))
        notes = export_selection(output, stack, Runner(progress), overwrite=arguments.overwrite)
    seconds = time.perf_counter() - started
    if arguments.json:
        counts = {"images": len(micrographs), "picks": len(picks), "threshold": threshold}
        print(json.dumps({"output": str(output), **counts, "notes": notes, "seconds": seconds}))
    else:
        print(f"Picked {describe_picks(picks.owners)}, at a threshold of {threshold:g}.")
        print(*notes, f"Wrote {output} in {seconds:.1f} s.", sep="\n")
