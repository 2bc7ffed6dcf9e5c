"""The CTF and the verdict of each micrograph. The step appears only for those that need a CTF."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QCheckBox

from napari_fbspca.errors import InputError
from napari_fbspca.io.optics import QUANTITIES, Optics
from napari_fbspca.io.picks.micrographs import micrographs_of
from napari_fbspca.kinds import Kind, kind_named
from napari_fbspca.lengths import Ruler
from napari_fbspca.pipeline.micrographs import ctf_estimation
from napari_fbspca.pipeline.micrographs.exports import export_ctfs
from napari_fbspca.pipeline.micrographs.rings import kind_and_rings
from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.pipeline.running.runner import Progress, Runner
from napari_fbspca.project.picking import CtfSettings, Picking
from napari_fbspca.project.screening import screening_of
from napari_fbspca.viewer.display import Interlude
from napari_fbspca.viewer.layers import is_raw
from napari_fbspca.viewer.session import Session
from napari_fbspca.viewer.whole_images import whole_stack
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import Form, NoteList, button, named, once_soon, row
from napari_fbspca.widgets.export import save_list
from napari_fbspca.widgets.follow_box import FollowBox
from napari_fbspca.widgets.job_bar import JobBar
from napari_fbspca.widgets.micrograph_browser import MicrographBrowser
from napari_fbspca.widgets.microscope import LABELS, MicroscopeForm, typed_optics
from napari_fbspca.widgets.steps.step import State, Status, Step


class CtfStep(Step):
    title = "CTF"
    grows = True

    def __init__(self, workspace: Workspace, microscope: MicroscopeForm) -> None:
        super().__init__(workspace)
        self._microscope, self._jobs = microscope, JobBar("cancel_ctf")
        self._ring_check = JobBar("cancel_ring_check", quiet=True)
        self._ring_check.hide()  # Pick reports whatever is wrong with the images.
        self._shown: Session | None = None
        self._notes, self._browser = NoteList("ctf_notes"), MicrographBrowser(workspace)
        self._add_form()
        self._add_actions()
        self._follow = FollowBox(workspace, self._to_follow)
        self._follow.tick.toggled.connect(lambda _: self.report_status())
        self._follow.jobs.failed.connect(self.call_attention)
        self._follow.started.connect(self.call_attention)
        controls = self._form.native, self._actions, self._follow
        for widget in *controls, self._jobs, self._notes, self._ring_check:
            self.column.addWidget(widget)
        self.column.addWidget(self._browser, 1000)
        self.column.addStretch(1)
        self._settle = once_soon(self, self._look_for_rings)
        self.watch(self._jobs)
        self._ring_check.busy_changed.connect(self.report_status)
        microscope.changed.connect(self.report_status)
        self.listen(workspace.changed, self._refresh)
        self.listen(workspace.slider_moved, self._browse_soon)
        self._refresh()

    def _add_form(self) -> None:
        self._form, self._boxes = Form(), {n: LineEdit(name=f"ctf_{n}") for n in QUANTITIES}
        for name, box in self._boxes.items():
            box.tooltip = f"{QUANTITIES[name].title}. Fill it in if the files lack it."
            box.changed.connect(self.report_status)
            box.native.returnPressed.connect(partial(self._try, self._on_estimate))
            self._form.add(LABELS[name], box)
        tooltip = "Estimate the phase shift of a phase plate too."
        self._phase_shift = named(QCheckBox("Phase plate"), "phase_shift", tooltip)

    def _add_actions(self) -> None:
        tooltip = "Fit the Thon rings of every micrograph."
        self._estimate = button(
            "Estimate", "estimate", tooltip, partial(self._try, self._on_estimate)
        )
        tooltip = "Go on without a CTF. Fine detail and any map will then be wrong."
        self._skip = button("Skip", "skip_ctf", tooltip, partial(self._try, self._on_skip))
        tooltip = "Show the microscope's numbers, to estimate again with others."
        self._change = button("Change…", "change_ctf", tooltip, self._on_change)
        tooltip = "Leave out the picks of the rows that are selected. Tick a row to keep it again."
        self._drop = button("Drop", "drop_micrographs", tooltip, self._on_drop)
        tooltip = "Write the kept micrographs as a list that RELION takes in place of its own."
        self._save = button("Save…", "save_ctf", tooltip, partial(self._try, self._on_save))
        self._actions = row(
            self._phase_shift, self._skip, self._estimate, self._change, self._drop, self._save
        )
        self._is_changing = False

    @property
    def applies(self) -> bool:
        """Whether the images show Thon rings, have a CTF, or have been given a voltage.

        Typing a voltage brings up the step for rings that are too faint for the quick check.
        """
        picking = self.workspace.picking
        if picking is None or not picking.micrographs:
            return False
        fitted = self.session.project.round.fitted
        kind = kind_named(self.workspace.kind) or (fitted.kind if fitted else None)
        if kind and not kind.may_have_ctf:
            return picking.has_ctf
        return bool(
            self.session.whole.shows_rings or picking.has_ctf or self._microscope.has("voltage")
        )

    @property
    def is_crowded(self) -> bool:
        return not self._browser.isHidden()

    def status(self) -> Status:
        picking = self.workspace.picking
        if picking and self._ring_check.busy and not len(picking.points):
            return Status(State.RUNNING, advice="Looking at the images.")
        if picking is None or not self.applies:
            return Status(State.WAITING)
        if self._jobs.busy:
            return Status(State.RUNNING, advice="Working on the micrographs.")
        is_followed = self._follow.session is self.session
        if is_followed and self.session.project.round.classes is None:
            return Status(State.RUNNING, advice="Following the folder.")
        if picking.has_ctf and (found := screening_of(self.session.project)):
            flagged = found.is_kept_though_flagged.sum()
            summary = f"{found.is_kept.sum():,} of {len(found.is_kept):,} kept"
            return Status(State.DONE, summary + f", {flagged:,} flagged" * bool(flagged))
        if picking.skips_ctf:
            return Status(State.OPTIONAL, "skipped")
        lacking = ", ".join(QUANTITIES[name].title for name in self._lacking(picking))
        advice = f"These micrographs need a CTF. Type what the files lack: {lacking}."
        ready = "These micrographs need a CTF. Run estimates it, picks and analyses."
        return Status(
            State.READY, "", advice if lacking else ready, self._estimate, leads_to_run=True
        )

    def on_chosen(self) -> None:
        self.session.show(interlude=Interlude.IMAGE)

    def _lacking(self, picking: Picking) -> list[str]:
        """Return the names of the optics that neither the files nor the user have given."""
        lacking = ctf_estimation.lacking_optics(picking.micrographs, Optics())
        return [n for n in lacking if not (self._boxes[n].value.strip() or self._microscope.has(n))]

    def _browse_soon(self) -> None:
        self._browser.soon.start()

    def _refresh(self) -> None:
        picking = self.workspace.picking
        if (session := picking and self.workspace.session) is not self._shown:
            self._shown, self._is_changing = session, False
            self._jobs.reset()
            self._ring_check.reset()
            self._notes.display(())
            self._settle.start()
            for box in self._boxes.values() if session is None or not session.whole.singles else ():
                box.value = ""
        if picking is not None and picking.micrographs:
            self._show_controls(picking)
        self.report_status()

    def _show_controls(self, picking: Picking) -> None:
        is_asking = self._is_changing or not picking.has_ctf
        for widget in self._form.native, self._phase_shift, self._estimate:
            widget.setVisible(is_asking)
        for widget in self._drop, self._save, self._browser:
            widget.setVisible(picking.has_ctf)
        self._skip.setVisible(not picking.has_ctf)
        self._change.setVisible(not is_asking)
        if is_asking:
            known = ctf_estimation.known_optics(picking.micrographs[0], Optics()).stated
            hints = {
                "amplitude_contrast": f"{ctf_estimation.USUAL_AMPLITUDE_CONTRAST:g}, as in ice"
            }
            hints |= {name: f"{value:g}" for name, value in known.items()}
            for name, box in self._boxes.items():
                box.native.setPlaceholderText(hints.get(name, "missing: type it here"))
        self._browse_soon()

    def _look_for_rings(self) -> None:
        """Check in the background for Thon rings, unless that is known or there is a CTF."""
        session, picking = self.workspace.session, self.workspace.picking
        if not (session and picking) or picking.has_ctf or session.whole.shows_rings is not None:
            return

        def on_verdict(verdict: tuple[Kind | None, bool]) -> None:
            kind, session.whole.shows_rings = verdict
            session.guessed_kind = kind or session.guessed_kind
            self.workspace.changed.emit()
            if session.whole.shows_rings and not len(picking.points):
                self.call_attention()

        singles = map(whole_stack, self.workspace.companions(session))
        images = [micrograph for stack in singles for micrograph in micrographs_of(stack)]
        self._ring_check.start(lambda _: kind_and_rings(images), on_verdict)

    def _try(self, action: Callable[[Picking], object]) -> None:
        """Apply an action to the current picking, and show any `InputError` in the job bar."""
        try:
            if (picking := self.workspace.picking) is not None:
                action(picking)
        except InputError as error:
            self._jobs.fail(error)

    def _as_typed(self, picking: Picking) -> tuple[Session, CtfSettings]:
        """Return the session of all open images, and the settings in the controls."""
        if lacking := self._lacking(picking):
            self._boxes[lacking[0]].native.setFocus()
            titles = ", ".join(QUANTITIES[name].title for name in lacking)
            raise InputError(f"Type what the files lack first: {titles}.")
        typed = typed_optics({name: box.value for name, box in self._boxes.items()}, Ruler())
        settings = CtfSettings(self._microscope.optics() | typed, self._phase_shift.isChecked())
        session = self.session
        if not len(picking.points) and self.workspace.companions(session)[1:]:
            session = self.workspace.join(session)
        return session, settings

    def _to_follow(self) -> tuple[Session, CtfSettings]:
        """Return what new micrographs join, and the settings that the earlier ones had."""
        picking = self.workspace.picking
        assert picking is not None
        session, settings = self._as_typed(picking)
        if not is_raw(session.image):  # The layer of another reader cannot grow.
            if len(picking.points):
                raise InputError("Open these images by Particles > Folder…, to follow that.")
            session = self.workspace.join(session)
        earlier = ctf_estimation.known_optics(picking.micrographs[0], Optics())
        optics = replace(earlier, pixel_size=None) | settings.optics
        return session, picking.ctf or replace(settings, optics=optics)

    def _on_estimate(self, picking: Picking) -> None:
        (session, settings), scheduler = self._as_typed(picking), self.workspace.scheduler
        picking = session.project.picking or picking

        def work(progress: Progress) -> tuple[Picking, list[str]]:
            with runner_at(scheduler, progress) as runner:
                return picking.with_ctfs(settings, runner)

        self._jobs.start(work, lambda found: self._on_estimated(session, *found))

    def _on_estimated(self, session: Session, estimated: Picking, notes: list[str]) -> None:
        rows = [micrograph.row for micrograph in estimated.micrographs]
        self._is_changing = False
        self._microscope.forget_edits()  # The rows have those numbers now.
        session.edit_picking(
            "Estimate", lambda now: replace(now.with_rows(rows), ctf=estimated.ctf)
        )
        self._notes.display(notes)
        self.call_attention()

    def _on_skip(self, _: Picking) -> None:
        self.session.edit_picking("Skip", lambda now: replace(now, skips_ctf=True))

    def _on_change(self) -> None:
        self._is_changing = True
        self._refresh()

    def _on_drop(self) -> None:
        self._browser.keep(self._browser.chosen, kept=False)

    def _on_save(self, picking: Picking) -> None:
        def write(path: Path, runner: Runner) -> list[str]:
            return export_ctfs(path, picking.micrographs, runner, overwrite=path.exists())

        save_list(self.workspace, self._jobs, "micrographs_ctf", "List for RELION", write)
