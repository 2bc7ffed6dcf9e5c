"""Browsing the verdicts on micrographs: their table, their plot, and the Thon rings of one."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QAbstractTableModel, QSize, QSortFilterProxyModel, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QAbstractItemView,
    QBoxLayout,
    QHBoxLayout,
    QTableView,
    QVBoxLayout,
    QWidget,
)

from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.pipeline.micrographs.rings import RingView
from napari_fbspca.pipeline.micrographs.screening import COLUMNS, Column, Screening
from napari_fbspca.project.screening import screening_of
from napari_fbspca.viewer.display import Interlude
from napari_fbspca.viewer.layers import current_row, go_to_row
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import Chooser, Form, named, once_soon, tabs
from napari_fbspca.widgets.job_bar import JobBar
from napari_fbspca.widgets.limit_row import LimitRow
from napari_fbspca.widgets.map_plots import CaptionedPicture
from napari_fbspca.widgets.plots import BLUE, GREEN, GREY, ORANGE, RED, Plot
from napari_fbspca.wording import counted

_CURVES = {"spectrum": GREY, "fit": ORANGE, "correlation": BLUE}
_Role = Qt.ItemDataRole
_ROWS_AT_LEAST = 4  # The table has room for at least so many rows under its titles.
_FIRST_COLUMNS = (
    Column("Keep", "Untick a micrograph to drop its picks."),
    Column("Verdict", "What is wrong with it, if anything. That alone does not drop it."),
)
# These figures depend on the defocus. Others change as a collection goes on.
_BY_DEFOCUS = "fit", "astigmatism"
_LONGEST_NAME = 12  # In characters. The table has room for about so many.


class RingPlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        tooltip = "The fitted rings on the left should continue into the spectrum on the right."
        self.setToolTip(tooltip)
        self._picture = CaptionedPicture("thon_rings", tooltip, QBoxLayout.Direction.TopToBottom)
        tooltip = (
            "The spectrum should follow the fit. The fit ends where the blue line falls to 0.3."
        )
        self._plot = Plot("ring_profile", tooltip, "resolution, Å", "")
        self._plot.setMouseEnabled(True, False)
        self._plot.hideAxis("left")
        self._plot.setYRange(-0.1, 1.1, padding=0)
        legend = (
            f'<span style="color: {colour}">{name}</span>' for name, colour in _CURVES.items()
        )
        self._plot.setTitle(" ".join(legend), size="8pt")
        self.curves = {name: pg.PlotCurveItem(pen=colour) for name, colour in _CURVES.items()}
        for curve in self.curves.values():
            self._plot.addItem(curve)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._picture, 1)
        layout.addWidget(self._plot, 1)

    def display(self, view: RingView | None, caption: str) -> None:
        self._picture.display(view.picture if view else None, caption)
        values = (view.observed, view.fitted, view.correlations) if view else ([],) * 3
        for curve, heights in zip(self.curves.values(), values, strict=True):
            curve.setData(view.frequencies if view else [], heights)
        self._plot.getAxis("bottom").setTicks([list(view.resolutions.items()) if view else []])
        self._plot.enableAutoRange(axis="x")


class _Model(QAbstractTableModel):
    """One row for each micrograph: its name with a tick if it is kept, its verdict, and figures."""

    def __init__(self, on_keep: Callable[[int, bool], object]) -> None:
        super().__init__()
        self._on_keep = on_keep
        self.names: Sequence[str] = ()
        self.keys: Sequence[str] = ()
        self.screening: Screening | None = None

    def rowCount(self, parent: Any = None) -> int:
        return 0 if parent and parent.isValid() else len(self.names)

    def columnCount(self, parent: Any = None) -> int:
        return 2 + len(self.keys)

    def headerData(self, section: int, orientation: Any, role: int = _Role.DisplayRole) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        title, meaning, _ = [*_FIRST_COLUMNS, *(COLUMNS[key] for key in self.keys)][section]
        by_role = {_Role.DisplayRole: title.replace(", ", "\n"), _Role.ToolTipRole: meaning}
        return by_role.get(_Role(role))

    def flags(self, index: Any) -> Any:
        flags = super().flags(index)
        return flags if index.column() else flags | Qt.ItemFlag.ItemIsUserCheckable

    def data(self, index: Any, role: int = _Role.DisplayRole) -> Any:
        number, screening = index.row(), self.screening
        assert screening is not None
        if not index.column():
            tick = Qt.CheckState.Checked if screening.is_kept[number] else Qt.CheckState.Unchecked
            by_role = {_Role.DisplayRole: self.names[number], _Role.CheckStateRole: tick}
            return (by_role | {_Role.UserRole: number}).get(_Role(role))
        if index.column() == 1:
            if role == _Role.ForegroundRole and screening.is_flagged[number]:
                return QColor(ORANGE)
            is_text = role in (_Role.DisplayRole, _Role.UserRole, _Role.ToolTipRole)
            return screening.verdict(number) if is_text else None
        value = float(screening.columns[key := self.keys[index.column() - 2]][number])
        return {
            _Role.DisplayRole: screening.text(key, number),
            _Role.UserRole: np.inf if np.isnan(value) else value,
            _Role.TextAlignmentRole: Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter,
        }.get(_Role(role))

    def setData(self, index: Any, value: Any, role: int = _Role.EditRole) -> bool:
        self._on_keep(index.row(), Qt.CheckState(value) == Qt.CheckState.Checked)
        return True


class MicrographTable(QTableView):
    """A sortable table of micrographs. Its callbacks get a micrograph's number, not its row."""

    def __init__(
        self, on_choice: Callable[[int], object], on_keep: Callable[[int, bool], object]
    ) -> None:
        super().__init__()
        tooltip = (
            "Click a title to sort, and a row to see it. Untick a micrograph to drop its picks."
        )
        named(self, "micrographs", tooltip)
        self._model, self._sorted = _Model(on_keep), QSortFilterProxyModel(self)
        self._sorted.setSourceModel(self._model)
        self._sorted.setSortRole(_Role.UserRole)
        self.setModel(self._sorted)
        self.setSortingEnabled(True)
        self.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setWordWrap(False)
        self.setStyleSheet("* { font-size: 11px } QHeaderView::section { padding: 0 2px }")
        rows, selection = self.verticalHeader(), self.selectionModel()
        assert rows is not None
        assert selection is not None
        rows.hide()
        rows.setMinimumSectionSize(1)
        rows.setDefaultSectionSize(self.fontMetrics().lineSpacing() + 4)
        self.setMinimumHeight((_ROWS_AT_LEAST + 2) * rows.defaultSectionSize())
        self._on_choice = on_choice
        selection.currentRowChanged.connect(self._on_row)

    def sizeHint(self) -> QSize:
        return QSize(300, self.minimumHeight())

    @property
    def chosen(self) -> list[int]:
        """The numbers of the micrographs whose rows are selected."""
        return sorted({self._sorted.mapToSource(index).row() for index in self.selectedIndexes()})

    def display(self, screening: Screening) -> None:
        model, keys = self._model, screening.shown
        names = _shortened_names([micrograph.stem for micrograph in screening.micrographs])
        if is_new := (model.names, model.keys) != (names, keys):
            model.beginResetModel()
        model.names, model.keys, model.screening = names, keys, screening
        if is_new:
            model.endResetModel()
            if (header := self.horizontalHeader()) is not None:
                width = self.fontMetrics().horizontalAdvance
                header.setDefaultSectionSize(width("Defocus") + 10)
                header.resizeSection(0, width("0" * _LONGEST_NAME))
                header.resizeSection(1, width("contamination"))
        elif names:
            model.dataChanged.emit(model.index(0, 0), model.index(len(names) - 1, len(keys) + 1))

    def mark(self, number: int) -> None:
        """Make a micrograph's row the current one."""
        if self._sorted.mapToSource(self.currentIndex()).row() != number:
            self.setCurrentIndex(self._sorted.mapFromSource(self._model.index(number, 0)))

    def _on_row(self, current: Any, previous: Any) -> None:
        if current.isValid():
            self._on_choice(self._sorted.mapToSource(current).row())


class MicrographPlot(QWidget):
    """A plot of any figure of the micrographs, by their order or against their defocus."""

    def __init__(self, on_choice: Callable[[int], object]) -> None:
        super().__init__()
        tooltip = "Usable micrographs are green, flagged ones orange, and dropped ones red."
        self.setToolTip(tooltip := f"{tooltip} Click one to see it.")
        self._on_choice, self._plot = on_choice, Plot("micrograph_plot", tooltip, "", "")
        titles = {"fit": COLUMNS["fit"].title}
        self._quantity = Chooser("micrograph_figure", "What to plot.", titles, self._draw)
        self.points = pg.ScatterPlotItem(size=8, pen=None)
        self._marker = pg.ScatterPlotItem(size=15, pen=pg.mkPen(ORANGE, width=2), brush=None)
        self.points.sigClicked.connect(self._on_click)
        for item in self._marker, self.points:
            self._plot.addItem(item)
        self._screening: Screening | None = None
        self._current = 0
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 2, 0, 0)
        self._form = Form()
        self._form.add("Plot", self._quantity)
        layout.addWidget(self._form.native)
        layout.addWidget(self._plot, 1)

    def display(self, screening: Screening, current: int) -> None:
        self._screening, self._current = screening, current
        self._quantity.offer({key: COLUMNS[key].title for key in screening.shown})
        self._draw(self._quantity.choice)

    def _draw(self, key: str) -> None:
        if (screening := self._screening) is None:
            return
        y, is_by_defocus = screening.columns[key], key in _BY_DEFOCUS
        x = screening.columns["defocus"] if is_by_defocus else np.arange(1, len(y) + 1)
        known = np.flatnonzero(np.isfinite(x + y))
        brushes = [pg.mkBrush(colour) for colour in (RED, ORANGE, GREEN)]
        states = screening.is_kept.astype(int) + screening.is_usable
        colours = [brushes[state] for state in states[known].tolist()]
        self.points.setData(x=x[known], y=y[known], brush=colours, data=known.tolist())
        marked = known[known == self._current]
        self._marker.setData(x=x[marked], y=y[marked])
        self._plot.getAxis("left").setLabel(COLUMNS[key].title)
        self._plot.getAxis("bottom").setLabel(
            COLUMNS["defocus"].title if is_by_defocus else "micrograph"
        )

    def _on_click(self, item: Any, points: Any, event: Any) -> None:
        self._on_choice(points[0].data())


class MicrographBrowser(QWidget):
    """The table and plots of the CTFs, which follow the micrograph that is on the canvas."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self.jobs = workspace, JobBar("cancel_rings", quiet=True)
        self._table = MicrographTable(self._on_choice, lambda n, kept: self.keep([n], kept=kept))
        self._plot, self._rings = MicrographPlot(self._on_choice), RingPlots()
        self._drawn: object = None
        self._is_refreshing = False
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        self._limits = LimitRow(workspace)
        pages = {"Rings": self._rings, "Plot": self._plot, "Drop by": self._limits}
        layout.addWidget(tabs("ctf_views", pages), 3)
        layout.addWidget(self._table, 2)
        layout.addWidget(self.jobs)
        self.soon = once_soon(self, self._refresh)

    @property
    def chosen(self) -> list[int]:
        return self._table.chosen

    def keep(self, numbers: list[int], *, kept: bool) -> None:
        title = f"{'keeping' if kept else 'dropping'} {counted(len(numbers), 'image')}"
        self._workspace.require().edit_picking(title, lambda now: now.keeping(numbers, kept=kept))

    def showEvent(self, event: object) -> None:
        self.soon.start()

    def _refresh(self) -> None:
        project, picking = self._workspace.project, self._workspace.picking
        if not (project and picking and picking.has_ctf and self.isVisibleTo(self.window())):
            return
        screening = screening_of(project)
        assert screening is not None
        current = current_row(self._workspace.viewer, self._workspace.require().image)
        self._is_refreshing = True
        try:
            self._table.display(screening)
            self._table.mark(current)
        finally:
            self._is_refreshing = False
        self._plot.display(screening, current)
        self._limits.display(screening, picking.limits)
        self._draw_rings(current, screening.micrographs[current])

    def _draw_rings(self, number: int, micrograph: Micrograph) -> None:
        wanted = micrograph.source, number, micrograph.row.cells, micrograph.row.optics
        if wanted != self._drawn:
            self._drawn = wanted
            caption = micrograph.stem + ("" if micrograph.row.has_ctf else ": no rings were found")
            on_done = partial(self._rings.display, caption=caption)
            self.jobs.start(lambda _: RingView.of(micrograph), on_done)

    def _on_choice(self, number: int) -> None:
        if not self._is_refreshing and (session := self._workspace.session) is not None:
            session.show(interlude=Interlude.IMAGE)
            go_to_row(self._workspace.viewer, session.image, number)
            self.soon.start()


def _shortened_names(names: list[str]) -> list[str]:
    """Shorten long names by the start and the end that all of them share."""
    if len(set(names)) < 2 or max(map(len, names)) <= _LONGEST_NAME:
        return names
    start = _common_prefix_length(names)
    end = _common_prefix_length([name[start:][::-1] for name in names])
    return [f"{'…' * bool(start)}{n[start : len(n) - end]}{'…' * bool(end)}" for n in names]


def _common_prefix_length(names: list[str]) -> int:
    """Return the length of the start that all names share, short of any digits that it ends in."""
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return len("".join(letters[0] for letters in alike).rstrip("0123456789"))
