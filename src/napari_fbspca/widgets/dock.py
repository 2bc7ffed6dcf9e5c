"""What all docks have in common."""

from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QDockWidget, QFrame, QMainWindow, QScrollArea, QVBoxLayout, QWidget

from napari_fbspca.viewer.analysis_view import AnalysisView
from napari_fbspca.viewer.layers import Viewer
from napari_fbspca.viewer.open_stacks import OpenStacks
from napari_fbspca.widgets.controls import text_label
from napari_fbspca.widgets.job_bar import JobBar

PLUGIN = "napari-fbspca"
_PROVISIONAL = "Provisional: from a part of the stack."
RESULT_DOCKS = "Eigenimages", "Denoise", "Classes"
_TALLEST = 400


class Dock(QScrollArea):
    """A column of controls that scrolls, so that it never forces the window off a small screen."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self.stacks = OpenStacks.of(napari_viewer)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(350)
        self.content = QWidget()
        self.column = QVBoxLayout(self.content)
        self.column.setContentsMargins(6, 2, 6, 2)
        self.column.setSpacing(4)
        self.setWidget(self.content)

    def sizeHint(self) -> QSize:
        return QSize(370, self.content.sizeHint().height())

    def event(self, event: QEvent | None) -> bool:
        # napari closes a dock by taking away its parent, and only later deletes it.
        if event is not None and event.type() == QEvent.Type.ParentChange and not self.parent():
            self.on_closed()
        return super().event(event)

    def on_closed(self) -> None:
        for bar in self.findChildren(JobBar):
            bar.cancel()


class SnugDock(Dock):
    """As high as its content, up to a point, so that no message hides behind a scroll bar."""

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is not None and event.type() == QEvent.Type.LayoutRequest:
            self._fit_height()
        return super().eventFilter(watched, event)

    def _fit_height(self) -> None:
        wanted = max(self.column.heightForWidth(self.width()), self.column.minimumSize().height())
        height, window, frame = min(wanted + 4, _TALLEST), self.window(), self.parent()
        shrinks = height < self.minimumHeight()
        self.setMinimumHeight(height)
        if shrinks and isinstance(window, QMainWindow) and isinstance(frame, QDockWidget):
            if layout := frame.layout():
                layout.activate()  # or the frame would insist on its old minimum
            window.resizeDocks([frame], [height], Qt.Orientation.Vertical)


class ResultDock(Dock):
    """A dock that has something to show only after a run."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._hint = text_label()
        # What is in the footer stays enabled, so that an export can always be cancelled.
        self._controls, self.footer = QWidget(), self.column
        self.footer.addWidget(self._hint)
        self.footer.addWidget(self._controls, 1)
        self.column = QVBoxLayout(self._controls)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(4)
        self.stacks.view_changed.connect(self.refresh)

    @property
    def view(self) -> AnalysisView:
        """For the controls' handlers. Without a session, the controls are disabled."""
        assert self.stacks.view is not None
        return self.stacks.view

    def refresh(self) -> None:
        view = self.stacks.view
        self._hint.setText(_PROVISIONAL if view else "Press Run in the Analyse dock first.")
        self._hint.setVisible(view is None or view.analysis.provisional)
        self._controls.setEnabled(view is not None)
        if view is None:
            self.clear()
        else:
            self.display(view)

    def display(self, view: AnalysisView) -> None:
        """Show the session's state. Called at every step of steering, so it must be quick."""
        raise NotImplementedError

    def clear(self) -> None:
        raise NotImplementedError

    def on_closed(self) -> None:
        super().on_closed()
        self.stacks.view_changed.disconnect(self.refresh)


def open_docks(viewer: Viewer) -> None:
    """Analyse on top, and the others as tabs below it. Docks that are open stay as they are."""
    window = viewer.window
    already_open = list(window.dock_widgets.values())
    window.add_plugin_dock_widget(PLUGIN, "Analyse")
    tabs = []
    for name in RESULT_DOCKS:
        frame, dock = window.add_plugin_dock_widget(PLUGIN, name)
        frame.setWindowTitle(name)  # with the plugin's name, the tabs would not fit
        if not any(dock == other for other in already_open):
            tabs.append(frame)
    for frame in tabs[1:]:
        frame.parent().tabifyDockWidget(tabs[0], frame)
    for frame in tabs[:1]:
        frame.show()
        frame.raise_()
