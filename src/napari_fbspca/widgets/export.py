"""Saving results from a dock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QFileDialog,
    QLabel,
    QLineEdit,
    QVBoxLayout,
    QWidget,
)

from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.writing import STACK_SUFFIXES
from napari_fbspca.pipeline.classes import exports as class_exports
from napari_fbspca.pipeline.classes.class_file import save_classes
from napari_fbspca.pipeline.classes.selection import export_selection
from napari_fbspca.pipeline.pca import exports
from napari_fbspca.pipeline.pca.model_file import save_model
from napari_fbspca.pipeline.running.cluster import runner_at
from napari_fbspca.pipeline.running.runner import Progress, Runner
from napari_fbspca.viewer.analysis import Snapshot
from napari_fbspca.viewer.open_stacks import OpenStacks
from napari_fbspca.widgets.controls import button, named, row
from napari_fbspca.widgets.job_bar import JobBar


@dataclass(frozen=True)
class Export:
    """One kind of file. The first suffix is the default."""

    title: str
    stem: str
    suffixes: tuple[str, ...]
    write: Callable[[Path, Snapshot, Runner], list[str] | None]  # may return notes on the file


MODEL_EXPORTS = [
    Export("Denoised stack", "denoised", STACK_SUFFIXES,
           lambda path, s, runner: s.denoiser.to_file(s.stack, path, runner)),
    Export("Model, to come back to", "model", (".npz",),
           lambda path, s, runner: save_model(path, s.fitted)),
    Export("Eigenimages as a stack", "eigenimages", STACK_SUFFIXES,
           lambda path, s, runner: exports.export_eigenimages(path, s.fitted, runner)),
    Export("Eigenimages as a picture", "eigenimages", (".png",),
           lambda path, s, runner: exports.export_sheet(path, s.fitted, runner)),
    Export("Eigenvalues as a table", "eigenvalues", (".csv",),
           lambda path, s, runner: exports.export_eigenvalues(path, s.fitted)),
    Export("Coefficients as a table", "coefficients", (".csv",),
           lambda path, s, runner: exports.export_coefficients(path, s.denoiser, s.stack, runner)),
]  # fmt: skip


def _save_selection(path: Path, snapshot: Snapshot, runner: Runner) -> list[str]:
    # Consent to replace a selection covers the file that goes with it, but not a stray one.
    return export_selection(path, snapshot.selected, runner, overwrite=path.exists())


CLASS_EXPORTS = [
    Export("Selection for RELION", "selected", (".star",), _save_selection),
    Export("Selection for cryoSPARC", "selected", (".cs",), _save_selection),
    Export("Selection for cryoDRGN", "selected", (".pkl",), _save_selection),
    Export("Selection as a stack", "selected", STACK_SUFFIXES, _save_selection),
    Export("Class averages", "averages", STACK_SUFFIXES,
           lambda path, s, runner: class_exports.export_averages(path, s.classes)),
    Export("Classes as a table", "classes", (".csv",),
           lambda path, s, runner: class_exports.export_assignments(path, s.classes)),
    Export("Classes, to come back to", "classes", (".npz",),
           lambda path, s, runner: save_classes(path, s.classes, s.mask)),
]  # fmt: skip


class ExportPanel(QWidget):
    """A choice of what to save, and a button. The writing runs in a worker."""

    def __init__(self, name: str, kinds: Sequence[Export], stacks: OpenStacks) -> None:
        super().__init__()
        self._kinds, self._stacks = kinds, stacks
        self._kind = named(QComboBox(), f"{name}_kind", "What to save.")
        self._kind.addItems([kind.title for kind in kinds])
        self._kind.setMinimumWidth(200)
        self._save = button("Save…", name, "Choose a file name, and write the file.", self._on_save)
        self._jobs = JobBar(f"cancel_{name}")
        self._jobs.busy_changed.connect(self._on_busy)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 4, 0, 0)
        layout.addWidget(row(self._kind, self._save))
        layout.addWidget(self._jobs)

    def _on_busy(self, busy: bool) -> None:
        self._save.setDisabled(busy)

    def _on_save(self) -> None:
        if (view := self._stacks.view) is None:
            self._jobs.say("There is nothing to save yet. Press Run first.", error=True)
            return
        if view.analysis.provisional:
            self._jobs.say(
                "This result is provisional. Let Run finish before you save.", error=True
            )
            return
        kind, snapshot = self._kinds[self._kind.currentIndex()], view.snapshot()
        folder = snapshot.stack.path.parent if snapshot.stack.path else Path.home()
        proposal = folder / f"{view.source.name}_{kind.stem}{kind.suffixes[0]}"
        filters = f"{kind.title} (*{' *'.join(kind.suffixes)})"
        if not (name := QFileDialog.getSaveFileName(self, "Save", str(proposal), filters)[0]):
            return
        # The dialog has asked about replacing the name as typed, but not one with a suffix added.
        as_typed = name.lower().endswith(kind.suffixes)
        path = Path(name if as_typed else name + kind.suffixes[0])
        inputs, scheduler = self._stacks.input_files, self._stacks.scheduler

        def write(progress: Progress) -> list[str]:
            check_target(path, overwrite=as_typed, inputs=inputs)
            with runner_at(scheduler, progress) as runner:
                return kind.write(path, snapshot, runner) or []

        self._jobs.start(write, lambda notes: self._jobs.say("\n".join([f"Saved {path}", *notes])))


class CommandLine(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._text = named(QLineEdit(), "command", "This command repeats the run in a terminal.")
        self._text.setReadOnly(True)
        copy = button("Copy", "copy", "Copy the command that repeats this run.", self._on_copy)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(QLabel("As a command"), self._text, copy))

    def display(self, command: str) -> None:
        self._text.setText(command)
        self._text.setCursorPosition(0)

    def _on_copy(self) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(self._text.text())
