"""The command that gives each micrograph of a folder a verdict, and may go on as more arrive."""

import json
import threading
import time
from argparse import Namespace
from dataclasses import replace

from napari_fbspca.cli import inputs
from napari_fbspca.cli.outputs import ProgressBar
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import image_folders, images_in
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.picks.picks import check_box
from napari_fbspca.io.source import reading
from napari_fbspca.pipeline.maps.settings import FEWEST_PARTICLES, MapSettings
from napari_fbspca.pipeline.micrographs.screening import Limit, Screening
from napari_fbspca.pipeline.picking.pickers import SMALLEST_DIAMETER
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.following import Follower, FollowSettings, check_can_follow
from napari_fbspca.project.picking import CtfSettings
from napari_fbspca.project.report.overview import describe_good, describe_views
from napari_fbspca.project.report.page import write_report, write_screening
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.screening import limited, screening_of
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import RECONSTRUCT

_PROJECT, _TABLE, _REPORT = "project.npz", "micrographs.csv", "report.html"
_NOTHING_PICKED = "Too few particles were found to classify. If there are some, give --diameter."
_POLL_SECONDS = 0.1
# The most of its time that a step spends on listing the folder for further files.
_LOOKING_TIME_FRACTION = 0.02
# The most of its time that a watch spends on the project and the report.
_SAVING_TIME_FRACTION = 0.1
# A watch makes its one map, for the views, from so many good particles.
_PARTICLES_FOR_VIEWS = 1500


def screen(arguments: Namespace) -> None:
    started, limits = time.perf_counter(), [*map(Limit.parse, arguments.drop)]
    map_settings = MapSettings(**inputs.given_options(arguments, MapSettings))
    _check_arguments(arguments)
    project = _earlier_project(arguments)
    settings = _settings(arguments, project)
    follower = Follower(settings) if arguments.watch else Follower(settings, patience=0)
    with ProgressBar() as bar:
        run = _Run(arguments, follower, project, limits, map_settings, bar)
        try:
            while run.step() or arguments.watch or follower.is_waiting:
                time.sleep(_POLL_SECONDS * (not follower.pending))
        except KeyboardInterrupt:
            run.save()
            raise
        notes = run.finish()
    if arguments.json:
        print(
            json.dumps(run.figures() | {"notes": notes, "seconds": time.perf_counter() - started})
        )
    else:
        print(
            *notes, f"Wrote {arguments.output} in {time.perf_counter() - started:.1f} s.", sep="\n"
        )


def _check_arguments(arguments: Namespace) -> None:
    for path in arguments.file:
        with reading(path):
            path.stat()
        for folder in image_folders(path) if path.is_dir() and not arguments.watch else ():
            images_in(folder)
    if arguments.box is not None:
        check_box(str(arguments.file[0]), arguments.box)
    if arguments.diameter is not None and arguments.diameter < SMALLEST_DIAMETER:
        raise InputError(
            f"--diameter is {arguments.diameter}. Give {SMALLEST_DIAMETER} px or more."
        )
    if arguments.output.exists() and not arguments.output.is_dir():
        raise InputError(f"{arguments.output}: it is a file. Give a folder for the results.")


def _earlier_project(arguments: Namespace) -> Project | None:
    """Return the project to go on with. Without one, refuse to replace files unless asked to."""
    folder = arguments.output
    if arguments.overwrite or not (folder / _PROJECT).exists():
        for name in (_PROJECT, _TABLE, _REPORT) if folder.exists() else ():
            check_target(folder / name, overwrite=arguments.overwrite, inputs=arguments.file)
        return None
    project = SavedProject.load(folder / _PROJECT, Runner()).reopened(arguments.data_dir)
    places = [path.resolve() for path in arguments.file]
    files = (path.resolve() for path in project.images.files)
    if project.picking is None or not any(f.is_relative_to(p) for f in files for p in places):
        raise InputError(
            f"{folder}: its project is of other images. Give another folder, or replace it "
            "(--overwrite)."
        )
    check_can_follow(project.picking)
    return project


def _settings(arguments: Namespace, project: Project | None) -> FollowSettings:
    """Return the settings of the arguments, which must not contradict an earlier project's."""
    opened = inputs.opened_files(arguments)
    opened = replace(opened, projection=opened.projection or "sum")
    ctf = CtfSettings(inputs.given_optics(arguments), arguments.phase_shift)
    if project and (picking := project.picking):
        then = picking.ctf or ctf
        earlier = then.optics.stated | {"diameter": picking.diameter, "box": picking.box}
        given = ctf.optics.stated | {"diameter": arguments.diameter, "box": arguments.box}
        given["phase_shift"], earlier["phase_shift"] = (
            ctf.has_phase_plate or None,
            then.has_phase_plate,
        )
        for name, value in given.items():
            if value is not None and earlier.get(name) not in (None, value):
                raise InputError(
                    f"{arguments.output}: its project has another --{name.replace('_', '-')}. "
                    "Leave that out, or start anew (--overwrite)."
                )
        ctf = then
    return FollowSettings(opened, ctf, arguments.diameter, arguments.box)


class _Run:
    """Brings the project up to date step by step, prints each new verdict, and writes the files."""

    def __init__(
        self,
        arguments: Namespace,
        follower: Follower,
        project: Project | None,
        limits: list[Limit],
        map_settings: MapSettings,
        bar: ProgressBar,
    ) -> None:
        self._arguments, self._follower, self._bar = arguments, follower, bar
        self._project, self._limits, self._map_settings = project, limits, map_settings
        self._runner, self._is_looking = Runner(self._on_progress), threading.Lock()
        self._saved: object = project, {}
        self._said: dict[object, str] = {}  # the last that was printed of each file
        self._next_save = self._next_look = 0.0
        self._has_tried_a_map = bool(project and project.round.map)
        if project is not None:
            self._project = limited(project, limits)
            self._tell(self._project, is_silent=True)

    def step(self) -> bool:
        """Screen the files that have arrived, and return whether there were any."""
        self._look(Runner(self._bar))
        if is_busy := bool(
            self._follower.pending or (self._project and self._follower.is_behind(self._project))
        ):
            updated = self._follower.updated(self._project, self._runner)
            self._project = limited(
                updated, [l for l in self._limits if l not in _limits_of(updated)]
            )
            self._tell(self._project)
        elif self._arguments.watch and not self._has_tried_a_map:
            self._make_map(_PARTICLES_FOR_VIEWS)
        if time.monotonic() > self._next_save:
            self.save()
        return is_busy

    def save(self) -> None:
        started, folder, skipped = time.monotonic(), self._arguments.output, self._follower.skipped
        if self._project is None or (self._project, skipped) == self._saved:
            return
        with reading(folder):
            folder.mkdir(parents=True, exist_ok=True)
        SavedProject.of(self._project).save(folder / _PROJECT)
        _screening(self._project).save(folder / _TABLE)
        write_screening(folder / _REPORT, self._project, [*skipped.values()])
        self._saved = self._project, skipped
        self._next_save = started + (time.monotonic() - started) / _SAVING_TIME_FRACTION

    def finish(self) -> list[str]:
        """Make the map and the whole report, and return the summary."""
        skipped = [*self._follower.skipped.values()]
        if self._project is None:
            fault = skipped[0] if skipped else "Give a folder of MRC, TIFF or PNG files."
            raise InputError(f"{self._arguments.file[0]}: no file could be screened. {fault}")
        self.save()
        if not self._has_tried_a_map or RECONSTRUCT.outdated(self._project):
            self._make_map(FEWEST_PARTICLES)
        self._saved = None
        self.save()
        project, screening = self._project, _screening(self._project)
        if project.round.fitted and project.picking and project.picking.particles:
            write_report(self._arguments.output / _REPORT, project, self._runner, skipped=skipped)
        return [
            *[_NOTHING_PICKED] * (project.round.classes is None and bool(screening.is_kept.any())),
            screening.summary(),
            describe_good(screening),
            describe_views(project.round),
            *skipped,
        ]

    def figures(self) -> dict[str, object]:
        assert self._project is not None
        screening = _screening(self._project)
        verdicts = {m.stem: screening.verdict(n) for n, m in enumerate(screening.micrographs)}
        counts = {"images": len(screening.micrographs), "usable": int(screening.is_usable.sum())}
        return {"output": str(self._arguments.output), **counts, "verdicts": verdicts}

    def _make_map(self, fewest: int) -> None:
        project = self._project
        if project and project.round.classes and project.round.good.sum() >= fewest:
            self._has_tried_a_map = True
            project = RECONSTRUCT.configured(project, self._map_settings)
            # In a watch, new particles would wait for all attempts.
            self._project = RECONSTRUCT(project, self._runner, persists=not self._arguments.watch)

    def _on_progress(self, label: str, done: int, total: int) -> None:
        """Go on giving new files their first verdict while a long step runs."""
        self._bar(label, done, total)
        is_due = self._arguments.watch and time.monotonic() > self._next_look
        if is_due and self._look(Runner()):
            self._tell(self._follower.with_pending(self._project), only_new=True)

    def _look(self, runner: Runner) -> bool:
        if not self._is_looking.acquire(blocking=False):
            return False
        try:
            started = time.thread_time()  # It leaves out the CTFs, which other threads estimate.
            earlier, found = self._follower.skipped, self._follower.look(self._project, runner)
            pause = (time.thread_time() - started) / _LOOKING_TIME_FRACTION
            self._next_look = time.monotonic() + max(pause, _POLL_SECONDS)
        finally:
            self._is_looking.release()
        for path in self._follower.skipped.keys() - earlier.keys():
            warn_of_doubts(path.parent, [self._follower.skipped[path]])
        return bool(found)

    def _tell(self, project: Project, *, is_silent: bool = False, only_new: bool = False) -> None:
        """Print the line of each micrograph whose verdict is new."""
        screening = _screening(project)
        for number, micrograph in enumerate(screening.micrographs):
            key, verdict = tuple(micrograph.source.stamps.items()), screening.verdict(number)
            if self._said.get(key) != verdict and not (only_new and key in self._said):
                self._said[key] = verdict
                if not (is_silent or self._arguments.json):
                    print(screening.line(number), flush=True)


def _screening(project: Project) -> Screening:
    found = screening_of(project)
    assert found is not None
    return found


def _limits_of(project: Project) -> tuple[Limit, ...]:
    return project.picking.limits if project.picking else ()
