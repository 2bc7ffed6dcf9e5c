"""The commands that work on whole images: estimating their CTFs, and finding their particles."""

import json
import math
import time
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace

from napari_fbspca.cli import inputs
from napari_fbspca.cli.outputs import ProgressBar
from napari_fbspca.errors import InputError, about
from napari_fbspca.io.images.files import open_images
from napari_fbspca.io.kinds import are_bright
from napari_fbspca.io.notes import doubts_in, warn_of_doubts
from napari_fbspca.io.picks.micrographs import Micrograph, joined_images, open_micrographs
from napari_fbspca.io.picks.picks import Picks, box_for, check_box
from napari_fbspca.pipeline.classes.exports import export_selection
from napari_fbspca.pipeline.micrographs.ctf_estimation import (
    check_micrographs,
    estimate_ctfs,
)
from napari_fbspca.pipeline.micrographs.exports import check_list_target, export_ctfs
from napari_fbspca.pipeline.picking.candidates import describe_picks, mask_from
from napari_fbspca.pipeline.picking.pickers import pick_by_diameter
from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.saved import is_project_file


def ctf(arguments: Namespace) -> None:
    started, optics = time.perf_counter(), inputs.given_optics(arguments)
    name, micrographs, notes = _open(arguments)
    with about(name):
        check_micrographs(micrographs, optics)
    with ProgressBar() as progress, runner_at(arguments.scheduler, progress) as runner:
        rows, remarks = estimate_ctfs(
            micrographs, optics, runner, with_phase_shift=arguments.phase_shift
        )
        if not any(row.has_ctf for row in rows):
            raise InputError(f"{name}: {doubts_in(remarks)[0]}")
        warn_of_doubts(name, remarks)
        estimated = [replace(m, row=row) for m, row in zip(micrographs, rows, strict=True)]
        notes += remarks + export_ctfs(
            arguments.output, estimated, runner, overwrite=arguments.overwrite
        )
    counts = {"images": len(micrographs), "fitted": sum(row.has_ctf for row in rows)}
    _summarise(arguments, started, notes, counts)


def pick(arguments: Namespace) -> None:
    started, optics = time.perf_counter(), inputs.given_optics(arguments)
    name, micrographs, notes = _open(arguments)
    if arguments.box is not None:
        check_box(name, arguments.box)
    if not math.isfinite(arguments.threshold or 0):
        raise InputError(
            f"{name}: --threshold is {arguments.threshold}. Choose a number, such as 5."
        )
    mask = None
    if arguments.mask is not None:
        path = arguments.mask.absolute()
        mask = mask_from(joined_images(open_images(path, None), str(path)), micrographs, str(path))
    kind = inputs.opened_files(arguments).kind
    with ProgressBar() as progress:
        is_bright = are_bright(micrographs, kind) or None
        found = pick_by_diameter(
            micrographs, arguments.diameter, Runner(progress), mask, is_bright=is_bright
        )
        threshold = found.proposed if arguments.threshold is None else arguments.threshold
        picks = Picks(name, micrographs, *found.above(threshold), optics=optics, kind=kind)
        if not len(picks):
            raise InputError(
                f"{name}: nothing scores over {threshold:g}. "
                "Check the diameter, or lower --threshold."
            )
        # The micrographs' rows go into the list as they are, so their pixel sizes may differ.
        stack = picks.cut(arguments.box or box_for(arguments.diameter))
        notes += export_selection(
            arguments.output, stack, Runner(progress), overwrite=arguments.overwrite
        )
    if not arguments.json:
        print(f"Picked {describe_picks(picks.owners)}, at a threshold of {threshold:g}.")
    counts = {"images": len(micrographs), "picks": len(picks), "threshold": threshold}
    _summarise(arguments, started, notes, counts)


def _open(arguments: Namespace) -> tuple[str, tuple[Micrograph, ...], list[str]]:
    """Return a name for messages, the micrographs and notes on them. The output is checked too."""
    opened, optics = inputs.opened_files(arguments), inputs.given_optics(arguments)
    paths, notes = opened.paths, list[str]()
    if not is_project_file(paths):
        micrographs, notes = open_micrographs(replace(opened, kind=None), optics)
    elif picking := inputs.open_input(arguments).picking:
        micrographs = picking.micrographs
    else:
        raise InputError(f"{paths[0]}: this project has no whole images. Give their files.")
    check_list_target(arguments.output, micrographs, overwrite=arguments.overwrite)
    name = str(paths[0].parent if paths[1:] else paths[0])
    warn_of_doubts(name, notes)
    return name, micrographs, notes


def _summarise(
    arguments: Namespace, started: float, notes: list[str], counts: Mapping[str, float]
) -> None:
    seconds = time.perf_counter() - started
    if arguments.json:
        summary = {"output": str(arguments.output), **counts, "notes": notes, "seconds": seconds}
        print(json.dumps(summary))
    else:
        print(*notes, f"Wrote {arguments.output} in {seconds:.1f} s.", sep="\n")
