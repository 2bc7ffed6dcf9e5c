"""Buttons that keep one group of classes, or make a branch of it."""

from functools import partial
from string import ascii_uppercase

from qtpy.QtWidgets import QPushButton

from napari_fbspca.core.classes.groups import MOST_GROUPS
from napari_fbspca.project.rounds import Selection
from napari_fbspca.project.state import Project
from napari_fbspca.viewer.class_sheet import ClassTile, Order
from napari_fbspca.viewer.display import Scene
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import Form, button, row
from napari_fbspca.wording import counted

_KEEP = "Keep only the classes marked {}, which can be views of one molecule"
_BRANCH = "Make a branch that keeps only the classes marked {}"


class GroupRows:
    """Two rows of a form, with a button for each group. They are hidden without groups."""

    def __init__(self, workspace: Workspace, form: Form) -> None:
        self._workspace, self._tiles = workspace, list[ClassTile]()
        self._buttons, self._lines = dict[tuple[str, str], QPushButton](), []
        letters = ascii_uppercase[:MOST_GROUPS]
        for title, words in ("Keep group", _KEEP), ("Branch group", _BRANCH):
            for letter in letters:
                name = f"{title} {letter}".lower().replace(" ", "_")
                on_click = partial(self._choose, letter, as_branch=words is _BRANCH)
                self._buttons[words, letter] = button(letter, name, words.format(letter), on_click)
            line = row(*(self._buttons[words, letter] for letter in letters))
            line.setToolTip("Classes with one letter can be views of one molecule.")
            line.setStyleSheet("QPushButton { padding: 3px 1px }")
            self._lines.append(form.add(title, line))
        self.display([])

    def display(self, tiles: list[ClassTile]) -> None:
        self._tiles = tiles
        for line in self._lines:
            line.setVisible(any(tile.group for tile in tiles))
        for (words, letter), control in self._buttons.items():
            counts = [tile.count for tile in tiles if tile.group == letter]
            size = f"{counted(len(counts), 'class')}, {counted(sum(counts), 'particle')}"
            control.setToolTip(f"{words.format(letter)}: {size}.")
            control.setVisible(bool(counts))

    def _choose(self, letter: str, *, as_branch: bool) -> None:
        others = frozenset(tile.label for tile in self._tiles if tile.group != letter)

        def change(project: Project) -> Project:
            project = project.branched(f"group {letter}") if as_branch else project
            return project.edited(selection=Selection(others))

        title = f"{'the branch of' if as_branch else 'keeping'} group {letter}"
        self._workspace.require().edit(title, change, scene=Scene.CLASSES, order=Order.LIKENESS)
