"""The Analyse dock's options, which most stacks do not need."""

from dataclasses import fields
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, SpinBox

from napari_fbspca.pipeline.pca.settings import Settings

_CTF_CHOICES = [
    ("automatic", "auto"),
    ("correct fully", "full"),
    ("flip phases only", "flip"),
    ("already flipped", "flipped"),
    ("premultiplied", "premultiplied"),
    ("off", "off"),
]
_CENTRE_CHOICES = [
    ("automatic", "auto"),
    ("by the file's origins", "metadata"),
    ("search for centres", "align"),
    ("off", "off"),
]


class Options:
    """A form whose controls are named after the fields of `Settings`."""

    def __init__(self) -> None:
        self.binning = SpinBox(
            name="binning",
            label="Bin by",
            min=1,
            max=16,
            tooltip="Shrink the images first. Much faster, and only the finest detail is lost.",
        )
        self._bytes = ComboBox(
            name="signed_bytes",
            label="8-bit MRC",
            choices=[("as the file says", None), ("signed", True), ("unsigned", False)],
            tooltip="For Open…: choose if bright areas of an 8-bit file come out black.",
        )
        self.scheduler = LineEdit(
            name="scheduler",
            label="Cluster",
            tooltip="A Dask scheduler, such as tcp://host:8786, to run and to export on.",
        )
        self.scheduler.native.setPlaceholderText("this computer")
        self._form: Container[Any] = Container(
            widgets=[
                ComboBox(
                    name="ctf",
                    label="CTF",
                    choices=_CTF_CHOICES,
                    tooltip="Needs a STAR or .cs file. If extraction flipped the phases, say so.",
                ),
                ComboBox(
                    name="centre",
                    label="Centring",
                    choices=_CENTRE_CHOICES,
                    tooltip="Automatic applies the file's origins, or else searches if need be.",
                ),
                self.binning,
                CheckBox(
                    name="whiten",
                    text="Whiten the noise",
                    value=True,
                    tooltip="Even out noise that is stronger in coarse than in fine detail.",
                ),
                CheckBox(
                    name="remove_outliers",
                    text="Remove hot pixels, streaks, dead frames",
                    value=True,
                    tooltip="Otherwise a few of them can take over the eigenimages.",
                ),
                CheckBox(
                    name="least_squares",
                    text="Exact least squares (slow)",
                    tooltip="The paper's exact expansion. The result is nearly the same.",
                ),
                self._bytes,
                self.scheduler,
            ]
        )
        self._form.margins = 0, 0, 0, 0
        self.native = self._form.native
        for control in self._form:
            control.native.setObjectName(control.name)

    @property
    def signed_bytes(self) -> bool | None:
        return None if self._bytes.value is None else bool(self._bytes.value)

    def settings(self, radius: float | None) -> Settings:
        return Settings(radius, **{name: self._form.asdict()[name] for name in _NAMES})

    def display(self, settings: Settings) -> None:
        self._form.update({name: getattr(settings, name) for name in _NAMES})


_NAMES = [field.name for field in fields(Settings) if field.name != "radius"]
