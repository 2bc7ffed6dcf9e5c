"""The steps that compute a result for a round, and the one rule for when that is out of date.

A step is a subclass of `Step` and an entry of `STEPS`. The saved file, the history, `repeat` and
the report's methods follow from that.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from napari_fbspca.core.blas import single_threaded_blas
from napari_fbspca.core.classes.confidence import MIN_CONFIDENCE
from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.io.archive import Archive
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.class_file import pack_classes, unpack_classes
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.classes.classify import classify
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.maps.describing import as_junk
from napari_fbspca.pipeline.maps.files import pack_map, unpack_map
from napari_fbspca.pipeline.maps.reconstruct import reconstruct
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.maps.separation import Memberships, Separation, separate
from napari_fbspca.pipeline.maps.settings import FEWEST_PARTICLES, MapSettings, MixtureSettings
from napari_fbspca.pipeline.measuring.measure import measure
from napari_fbspca.pipeline.measuring.measurements import (
    Flag,
    Measurements,
    pack_measurements,
    unpack_measurements,
)
from napari_fbspca.pipeline.pca.fit import fit
from napari_fbspca.pipeline.pca.fitted import (
    FittedPCA,
    check_ctf,
    check_geometry,
    check_saved_model,
)
from napari_fbspca.pipeline.pca.model_file import pack_model, unpack_model
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.variability.analyse import (
    members_of,
    variability_of_classes,
    variability_of_map,
)
from napari_fbspca.pipeline.variability.modes import Modes, ModeSettings, pack_modes, unpack_modes
from napari_fbspca.project.fingerprint import fingerprint_of, pixel_checksum
from napari_fbspca.project.rounds import Result, Round, Selection
from napari_fbspca.project.state import Project
from napari_fbspca.wording import counted

S = TypeVar("S")


class Step(ABC, Generic[S]):
    """A function from a project to a project, with settings of the type `S`."""

    name: ClassVar[str]  # its key in a round, and in a saved file
    title: ClassVar[str]  # of its button
    subject: ClassVar[str]  # its result with a verb, to begin a sentence
    default: S
    can_stop_early: ClassVar[bool] = False  # whether it heeds `Runner.stop`

    def needs(self, settings: S) -> "Step[Any] | None":
        """Return the step on whose result this one builds."""
        return None

    @abstractmethod
    def compute(self, project: Project, settings: S, runner: Runner, **extras: Any) -> Any:
        """Return the result's value. `extras` go to the algorithm, such as a callback."""

    @abstractmethod
    def pack(self, value: Any) -> Archive: ...

    @abstractmethod
    def unpack(self, archive: Archive, earlier: dict[str, Result], runner: Runner) -> Any:
        """Read a value, given the results of the round's earlier steps."""

    @abstractmethod
    def methods(self, own: Round) -> str:
        """Say how the round's result was made, for a paper. Sources are cited as [key]."""

    def settled(self, settings: S, project: Project) -> S:
        """Return the settings with what they leave open filled in, so that they compare."""
        return settings

    def settings(self, project: Project) -> S:
        """Return the settings for the next run in the current round."""
        return cast(S, project.round.settings.get(self.name, self.default))

    def configured(self, project: Project, settings: S) -> Project:
        return project.edited(settings={**project.round.settings, self.name: settings})

    def run(self, project: Project, runner: Runner, **extras: Any) -> Result:
        """Compute the result for the current round. `put` then adds it to a project."""
        project.stack.check_unchanged()
        with single_threaded_blas():
            value = self.compute(project, self.settings(project), runner, **extras)
        return self.result(project, value, runner.stop.kept(project.stack))

    def result(self, project: Project, value: Any, stack: Stack | None = None) -> Result:
        """Return a value as a result of the round's settings, and of its particles or `stack`."""
        stack = stack or project.stack
        skipped = len(project.stack) - len(stack)
        known = fingerprint_of(stack), pixel_checksum(stack)
        return Result(value, self.settings(project), *known, _version(), skipped=skipped)

    def put(self, project: Project, result: Result) -> Project:
        own = replace(project.round, particles=fingerprint_of(project.stack))
        return project.with_round(self.put_into(own, result))

    def put_into(self, own: Round, result: Result) -> Round:
        """Give a round a result, and discard all that was built on the one before."""
        gone = {self}
        for later in STEPS.values():
            if later.name in own.results and later.needs(own.results[later.name].settings) in gone:
                gone.add(later)
        names = {step.name for step in gone}
        kept = {name: other for name, other in own.results.items() if name not in names}
        return replace(
            own,
            results=kept | {self.name: result},
            discarded=(own.discarded | names.intersection(own.results)) - {self.name},
            selection=own.selection if "classes" in kept else None,
            choice=own.choice if "fit" in kept else FilterChoice(),
            mode=own.mode if "modes" in kept else 0,
        )

    def __call__(self, project: Project, runner: Runner, **extras: Any) -> Project:
        return self.put(project, self.run(project, runner, **extras))

    def outdated(self, project: Project) -> str | None:
        """Return why the round's result is out of date; None if it holds or there never was one."""
        own = project.round
        if (found := own.match_of(self.name)) is None:
            if self.name in own.results:
                return f"{self.subject} of other particles."
            return f"{self.subject} from an earlier run." if self.name in own.discarded else None
        if found.new > own.results[self.name].skipped:
            total = len(found.rows)
            return f"{self.subject} of only {total - found.new:,} of the {total:,} particles."
        if found.has_other_optics:
            if project.stack.metadata.ctf is None and project.stack.metadata.origins is None:
                return f"{self.subject} from before the pixel size or the contrast was changed."
            return f"{self.subject} from other CTFs, origins or pixel sizes."
        then, now = own.results[self.name].settings, self.settings(project)
        if self.settled(then, project) != self.settled(now, project):
            return "The settings have changed."
        return None

    def ensured(self, project: Project, runner: Runner, **extras: Any) -> Project:
        """Run this step and those before it, as far as their results are missing or out of date."""
        if (earlier := self.needs(self.settings(project))) is not None:
            project = earlier.ensured(project, runner)
        return project if self.holds(project) else self(project, runner, **extras)

    def holds(self, project: Project) -> bool:
        """Return whether the round has a result of this step that is not out of date."""
        return self.name in project.round.results and not self.outdated(project)


class _Fit(Step[FitSettings]):
    name, title, subject, default = "fit", "Run", "The eigenimages are", FitSettings()
    can_stop_early = True

    def compute(
        self, project: Project, settings: FitSettings, runner: Runner, **extras: Any
    ) -> Any:
        return fit(project.stack, settings, runner, **extras)

    def borrowed(
        self, project: Project, fitted: FittedPCA, file: Path, doubts: Sequence[str] = ()
    ) -> Project:
        """Give the round a model that may have been fitted on other particles.

        Its doubts were about those. Doubts of whether it suits these take their place.
        """
        notes = [n for n in fitted.notes if not isinstance(n, Doubt) or n in fitted.ctf_warnings]
        notes += map(Doubt, [*doubts, *check_saved_model(fitted, project.stack)])
        project = self.configured(project, fitted.settings)
        result = self.result(project, replace(fitted, notes=tuple(notes)))
        return self.put(project, replace(result, model_file=file))

    def settled(self, settings: FitSettings, project: Project) -> FitSettings:
        was_estimated = project.round.results[self.name].settings.radius is None
        radius = settings.radius or (project.fitted.geometry.radius if was_estimated else None)
        return replace(settings, radius=radius)

    def pack(self, value: FittedPCA) -> Archive:
        return pack_model(value)

    def unpack(self, archive: Archive, earlier: dict[str, Result], runner: Runner) -> FittedPCA:
        return unpack_model(archive, runner)

    def methods(self, own: Round) -> str:
        result = own.results[self.name]
        fitted: FittedPCA = result.value
        steps, found = fitted.preprocessor, own.match_of(self.name)
        source = f"{len(found.rows) - found.new:,} of them" if found and found.new else "them"
        source = "other images" if result.model_file else source
        done = {
            "the CTF was corrected [covariance]": steps.ctf.mode != "off",
            "the noise was taken for photon counts [counts]": steps.counts,
            "the noise was whitened": steps.whitening.gains is not None,
            "the particles were centred": steps.centring.search or steps.centring.use_origins,
            f"the images were binned by {steps.geometry.binning:g}": steps.geometry.binning > 1,
        }
        before = "; ".join(words for words, is_done in done.items() if is_done)
        return (
            f"Fourier-Bessel steerable PCA [pca] of {source}, within a radius of "
            f"{fitted.geometry.radius:g} px, gave "
            f"{counted(len(fitted.spectrum.kept), 'component')} above the noise [rank]"
            f"{f' ({before})' * bool(before)}."
            + f" {own.is_left_out.sum():,} were dropped by a lasso in a plot of their properties."
            * bool(own.is_left_out.any())
        )


class _Classify(Step[ClassSettings]):
    name, title, subject, default = "classes", "Classify", "The classes are", ClassSettings()
    can_stop_early = True

    def needs(self, settings: ClassSettings) -> Step[Any]:
        return FIT

    def compute(
        self, project: Project, settings: ClassSettings, runner: Runner, **extras: Any
    ) -> Any:
        check_geometry(project.fitted, project.stack)
        check_ctf(project.fitted, project.stack)
        return classify(project.stack, project.fitted, settings, runner, **extras)

    def settled(self, settings: ClassSettings, project: Project) -> ClassSettings:
        return settings.settled_for(project.stack, project.fitted.kind)

    def pack(self, value: Classification) -> Archive:
        return pack_classes(value)

    def unpack(self, archive: Archive, earlier: dict[str, Result], runner: Runner) -> Any:
        return unpack_classes(archive, earlier[FIT.name].value)

    def methods(self, own: Round) -> str:
        classes: Classification = own.results[self.name].value
        settings, chosen = classes.settings, own.selection or Selection()
        searched = (
            "rotations"
            + ", shifts" * (settings.max_shift != 0)
            + ", mirrors" * bool(settings.mirror)
            + f", with {settings.symmetry}-fold symmetry imposed" * (settings.symmetry > 1)
        )
        dropped = counted(sum(label >= 0 for label in chosen.dropped), "class")
        rules = {
            f"dropping {dropped}": chosen.dropped,
            f"a least confidence of {chosen.threshold:g}": chosen.threshold,
            "a choice of single particles": chosen.region is not None or chosen.saved is not None,
        }
        how = " and ".join(words for words, is_used in rules.items() if is_used)
        return (
            f"They were sorted into {counted(len(classes.counts), 'class')} by "
            f"expectation-maximisation [bayes] (over {searched}; seed {settings.seed})."
            + f" After {how}, {own.mask.sum():,} were kept."
            * bool(how)
        )


class _Reconstruct(Step[MapSettings]):
    name, title, subject, default = "map", "Reconstruct", "The map is", MapSettings()
    can_stop_early = True

    def needs(self, settings: MapSettings) -> Step[Any]:
        return CLASSIFY

    def compute(
        self, project: Project, settings: MapSettings, runner: Runner, **extras: Any
    ) -> Any:
        stack, classes = project.stack, project.classes
        return reconstruct(stack, classes, project.round.good, settings, runner, **extras)

    def put_into(self, own: Round, result: Result) -> Round:
        """Give a round its map. If it has no selection, it gets the one that the map was made from.

        That is the particles whose confidence is at least `MIN_CONFIDENCE`.
        """
        chosen = own.selection or Selection(threshold=MIN_CONFIDENCE)
        return super().put_into(replace(own, selection=chosen), result)

    def flipped(self, project: Project) -> Result:
        """Return the round's map in the other hand."""
        result = project.round.results[self.name]
        return replace(result, value=result.value.flipped())

    def outdated(self, project: Project) -> str | None:
        own = project.round
        if own.map and (found := own.match_of(self.name)):
            offered = own.good & (found.rows >= 0)  # Particles that it lacks are another matter.
            if not np.array_equal(own.map.selected, offered):
                return "The selection has changed since the map was made."
        return super().outdated(project)

    def pack(self, value: Reconstruction) -> Archive:
        return pack_map(value)

    def unpack(self, archive: Archive, earlier: dict[str, Result], runner: Runner) -> Any:
        return unpack_map(archive, earlier[CLASSIFY.name].value)

    def methods(self, own: Round) -> str:
        found: Reconstruction = own.results[self.name].value
        if found.density is None:
            return "They gave no 3D map."
        settings = found.settings
        start = f"the reference {settings.files[0].name}" if settings.files else "random shapes"
        verdict = "" if found.is_reliable else " The map did not pass the checks of reliability."
        return (
            f"A map with {settings.symmetry} symmetry was made from {found.selected.sum():,} of "
            f"them, starting from {start} [ab initio] (seed {settings.seed}). Its resolution by "
            f"the FSC of independent halves [fsc] is {found.resolution:.1f} {found.unit}.{verdict}"
        )


@dataclass(frozen=True, eq=False)
class _Separated:
    """A new separation, with the rounds of its maps until they are put into a project."""

    separation: Separation
    rounds: Sequence[Round]


class _Separate(Step[MixtureSettings]):
    name, title, subject, default = "mixture", "Reconstruct", "The maps are", MixtureSettings()

    def needs(self, settings: MixtureSettings) -> Step[Any]:
        return CLASSIFY

    def compute(
        self, project: Project, settings: MixtureSettings, runner: Runner, **extras: Any
    ) -> Any:
        stack, offered = project.stack, project.round.unsorted
        found = separate(stack, project.classes, offered, settings, runner, **extras)
        project, rounds = RECONSTRUCT.configured(project, settings.of_each_map), []
        for number, is_junk in enumerate(found.are_junk, 1):
            # The centres that the classes found are left behind: they suit the average radius.
            if len(kept := stack.select(found.memberships.maps == number)) < FEWEST_PARTICLES:
                continue
            own = project.with_new_round(project.later_round(kept, number))
            told = runner.prefixed(f"Map {number}: ")
            own = RECONSTRUCT.ensured(own, told, persists=not is_junk, **extras)
            if is_junk and not own.map.is_reliable:
                result = replace(own.round.results["map"], value=as_junk(own.map, number))
                own = RECONSTRUCT.put(own, result)
            rounds.append(replace(own.round, name=f"map {number}"))
        return _Separated(found, rounds)

    def put(self, project: Project, result: Result) -> Project:
        """Add the rounds of the maps, and go to the largest. Earlier maps stay as plain rounds."""
        parent, found = project.current, result.value
        project = super().put(project, replace(result, value=found.separation))
        rounds = {
            n: own.apart() if own.parent == parent else own for n, own in project.rounds.items()
        }
        project = replace(project, rounds=rounds)
        for own in found.rounds:
            project = project.with_new_round(own)
        return replace(project, current=max(rounds) + 1) if found.rounds else project

    def pack(self, value: Separation) -> Archive:
        return Archive({"mixture": {"junk": value.are_junk}}, {}) | value.memberships.pack(
            "mixture_"
        )

    def unpack(self, archive: Archive, earlier: dict[str, Result], runner: Runner) -> Any:
        count = len(earlier[CLASSIFY.name].value.assignments.labels)
        are_junk = tuple(map(bool, archive.header["mixture"]["junk"]))
        return Separation(Memberships.unpack(archive, count, "mixture_"), are_junk)

    def methods(self, own: Round) -> str:
        settings = own.results[self.name].settings
        return (
            f"They were dealt out to {counted(settings.maps, 'map')}, which were learnt together "
            f"from random shapes [ab initio] (seed {settings.seed})."
        )


class _FindModes(Step[ModeSettings]):
    name, title, subject, default = "modes", "Find modes", "The modes are", ModeSettings()

    def needs(self, settings: ModeSettings) -> Step[Any]:
        return RECONSTRUCT if settings.is_3d else CLASSIFY

    def compute(
        self, project: Project, settings: ModeSettings, runner: Runner, **extras: Any
    ) -> Any:
        stack, own, mask = project.stack, project.round, extras.get("mask")
        if settings.is_3d:
            return variability_of_map(stack, project.map, mask, runner)
        selected = own.good & members_of(project.classes, settings.labels)
        return variability_of_classes(stack, project.classes, selected, mask, runner, own.modes)

    def pack(self, value: Modes) -> Archive:
        return pack_modes(value)

    def unpack(self, archive: Archive, earlier: dict[str, Result], runner: Runner) -> Any:
        return unpack_modes(archive, earlier[FIT.name].value)

    def methods(self, own: Round) -> str:
        found: Modes = own.results[self.name].value
        return (
            f"An analysis of their variability about {'the map' if found.is_3d else 'the classes'} "
            f"gave {counted(len(found), 'mode')} that held on held-out particles."
        )


@dataclass(frozen=True)
class NoSettings:
    """The settings of a step that has none."""


class _Measure(Step[NoSettings]):
    name, title, subject, default = "measurements", "Measure", "The measurements are", NoSettings()

    def needs(self, settings: NoSettings) -> Step[Any]:
        return FIT

    def compute(self, project: Project, settings: NoSettings, runner: Runner, **extras: Any) -> Any:
        return measure(project.stack, project.fitted, runner)

    def pack(self, value: Measurements) -> Archive:
        return pack_measurements(value)

    def unpack(self, archive: Archive, earlier: dict[str, Result], runner: Runner) -> Any:
        return unpack_measurements(archive)

    def methods(self, own: Round) -> str:
        found: Measurements = own.results[self.name].value
        count = np.sum(found.flags[:, found.analysed] == Flag.FINE)
        return (
            f"Sizes at half contrast were fitted to the raw pixels of the {count:,} that touched "
            "no neighbour or edge. Confidence intervals are Student's and Welch's, on the means of "
            "the images [images]."
        )


FIT, CLASSIFY, RECONSTRUCT, FIND_MODES = _Fit(), _Classify(), _Reconstruct(), _FindModes()
MEASURE, SEPARATE = _Measure(), _Separate()
STEPS: dict[str, Step[Any]] = {
    step.name: step for step in (FIT, CLASSIFY, RECONSTRUCT, FIND_MODES, MEASURE, SEPARATE)
}
"""All steps by their names, each after those that it needs."""


@cache
def _version() -> str:
    return version("napari-fbspca")
