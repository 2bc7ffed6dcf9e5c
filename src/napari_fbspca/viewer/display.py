"""What the user has chosen to look at. With a project, it says all that is on the canvas."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import Any, Self

from napari_fbspca.core.pca.spectrum import Component
from napari_fbspca.io.archive import converter_for
from napari_fbspca.pipeline.maps.pictures import SURFACE_LEVEL
from napari_fbspca.project.rounds import Round
from napari_fbspca.project.state import Project
from napari_fbspca.viewer.class_sheet import Order


class Part(StrEnum):
    """What the eigenimage layer shows."""

    REAL = auto()
    IMAGINARY = auto()
    MAGNITUDE = auto()
    MEAN = auto()


class Colouring(StrEnum):
    """What the colour of a point stands for."""

    PLAIN = auto()
    CLASS = auto()
    CONFIDENCE = auto()
    SELECTION = auto()
    MODE_1 = auto()
    MODE_2 = auto()


class Interlude(StrEnum):
    """What takes the canvas from the results for a while."""

    RADIUS = auto()  # the raw particles, with circles
    IMAGE = auto()  # a whole image, with its picks
    SCALE_BAR = auto()  # the images as they were opened, to draw a line on


class Scene(StrEnum):
    """What fills the canvas. The value is the role of the layer that the scene is about."""

    DENOISED = auto()
    RESIDUAL = auto()
    EXPLORER = auto()
    SHEET = auto()
    LASSOED = auto()
    CLASSES = auto()
    DEVIATIONS = auto()
    MEMBERS = auto()
    KEPT = auto()
    DROPPED = auto()
    MAP = auto()
    PROJECTIONS = auto()
    MODES = auto()
    CONSENSUS = auto()
    MEASUREMENTS = auto()
    CONDITIONS = auto()

    @property
    def is_alone(self) -> bool:
        """Whether the scene is one picture or volume, and not the stack beside its results."""
        return self not in (Scene.DENOISED, Scene.RESIDUAL)

    @property
    def has_pages(self) -> bool:
        """Whether the scene is a sheet of particles, raw beside denoised."""
        of_classes = Scene.MEMBERS, Scene.KEPT, Scene.DROPPED
        return self in (Scene.SHEET, Scene.LASSOED, Scene.MEASUREMENTS, *of_classes)

    @property
    def shows_denoising(self) -> bool:
        is_of_particles = self.has_pages or self is Scene.EXPLORER or not self.is_alone
        return is_of_particles and self is not Scene.MEMBERS

    @property
    def shows_modes(self) -> bool:
        return self in (Scene.MODES, Scene.CONSENSUS)


IN_PLACE = "in place"  # The role of the picture of denoised particles over their image.
LASSO = "lasso"  # The role of the keys of the particles inside the last lasso.


@dataclass(frozen=True, eq=False)
class Display:
    """The state of the canvas for one round."""

    scene: Scene = Scene.DENOISED
    interlude: Interlude | None = None
    last_sheet: Scene = Scene.DENOISED  # to which a right click on a particle goes back
    row: int = 0  # of the particle under the slider, as it was last saved or drawn
    radius: float = 0  # of the circles, in pixels
    component: Component | None = None  # None for the strongest that turns
    part: Part = Part.REAL
    angle: float = 0.0  # of the eigenimage and all that is in register with it, in degrees
    amount: float = 2.0  # of the eigenimage that is added to the mean, in standard deviations
    built: int | None = (
        None  # how many eigenimages build the particle; None for up to the shown one
    )
    order: Order = Order.RESOLUTION
    members_of: int = 0  # the class of `Scene.MEMBERS`
    level: float = SURFACE_LEVEL  # of a map's surface, as a fraction of its highest density
    sharpening: float | None = None  # times the estimated B factor; None for the kind's default
    candidate: int | None = None  # the run that is shown in place of the map
    position: float = 0.5  # along the mode, from 0 to 1
    colouring: Colouring = Colouring.PLAIN
    shows_in_place: bool = False
    # What workers have drawn, by scene or role: pages, and the interim results of a running step.
    drawn: Mapping[str, Any] = field(default_factory=dict)

    def showing(self, scene: Scene) -> Self:
        return replace(self, scene=scene, interlude=None)

    def with_drawn(self, role: str, picture: Any) -> Self:
        """Take a picture from a worker, or with None forget it."""
        others = {name: other for name, other in self.drawn.items() if name != role}
        return replace(self, drawn=others if picture is None else others | {role: picture})

    def can_show(self, scene: Scene, own: Round) -> bool:
        """Return whether a round has what a scene is about."""
        if scene in (Scene.CLASSES, Scene.MAP) and scene in self.drawn:
            return True
        if scene in (Scene.MAP, Scene.PROJECTIONS):
            return own.map is not None
        if scene.shows_modes:
            modes = own.modes
            return modes is not None and bool(
                len(modes) if scene is Scene.MODES else modes.mean.size
            )
        if scene in (Scene.MEASUREMENTS, Scene.CONDITIONS):
            return own.measurements is not None
        if scene is Scene.DEVIATIONS:
            return own.classes is not None and own.classes.is_examined
        if scene is Scene.KEPT:
            return own.has_selection
        if scene is Scene.LASSOED:
            return LASSO in self.drawn
        is_of_fit = scene in (Scene.DENOISED, Scene.RESIDUAL, Scene.EXPLORER, Scene.SHEET)
        return (own.fitted if is_of_fit else own.classes) is not None

    def settled(self, project: Project, home: Scene) -> Self:
        """Return the nearest display that the project can fill, as after an Undo."""
        own, interlude = project.round, self.interlude
        if interlude is Interlude.IMAGE and project.picking is None:
            interlude = None
        if own.fitted is None:
            is_whole = project.awaits_picking and interlude is not Interlude.SCALE_BAR
            return replace(
                self, interlude=Interlude.IMAGE if is_whole else interlude or Interlude.RADIUS
            )
        scene = next(s for s in (self.scene, Scene.CLASSES, home) if self.can_show(s, own))
        component = self.component if self.component in own.fitted.spectrum.ranking else None
        runs = len(own.map.verdict.titles) if own.map and own.map.verdict else 0
        candidate = self.candidate if self.candidate in range(runs) else None
        return replace(
            self, scene=scene, interlude=interlude, component=component, candidate=candidate
        )

    def plain(self) -> dict[str, Any]:
        """Return the display as JSON, for a project's file."""
        return dict(converter_for({}).unstructure(replace(self, drawn={})))

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], own: Round, home: Scene) -> Self:
        """Return a saved display, or else one of the round's last result."""
        with suppress(ValueError, TypeError):
            if plain:
                return converter_for({}).structure(plain, cls)
        latest = Scene.MEASUREMENTS, Scene.MODES, Scene.MAP, Scene.CLASSES
        scenes = (s for s in latest if cls().can_show(s, own))
        return cls(next(scenes, home), last_sheet=home)
