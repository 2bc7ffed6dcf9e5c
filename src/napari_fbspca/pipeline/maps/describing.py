"""Judging whether a map is reliable, and writing the notes that describe it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from napari_fbspca.core.imaging.extent import RIM
from napari_fbspca.core.maps.refinement import SHARED_CYCLES
from napari_fbspca.core.maps.runs import likenesses
from napari_fbspca.core.maps.views import evenness
from napari_fbspca.core.maps.volume import ball_of, contrast, distances, low_passed
from napari_fbspca.core.types import Array, Volume
from napari_fbspca.io.metadata import Applied
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classify import recovered_signal
from napari_fbspca.pipeline.maps.consensus import Consensus
from napari_fbspca.pipeline.maps.pictures import ClassComparison
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction, Verdict
from napari_fbspca.pipeline.maps.separation import SecondShape
from napari_fbspca.pipeline.micrographs.rings import particles_show_rings
from napari_fbspca.wording import counted

UNRELIABLE = "This map is not reliable."
_UNLIKE_CLASSES = (
    "Many class averages look like no projection of the map. If they show another molecule, make "
    "two maps (--maps 2). If they are junk, drop them. Otherwise try another seed."
)
_MIXED = (
    "The particles look mixed: about {}% of them show another molecule than the rest. Make two "
    "maps (--maps 2)."
)
_PERHAPS_MIXED = (
    "About {}% of the particles fit another shape better. If they are no junk, the particles are "
    "mixed. Make two maps to see (--maps 2)."
)

# If no runs agree, the resolution is no finer than where the FSC between the likeliest run and its
# closest match falls to this. Tuned.
_SHARED = 0.5
# The side of each run's stored density, in voxels. Derived: across one diameter, that is over two
# voxels for the shortest wave of a run.
_CANDIDATE_VOXELS = 40
# The radius cuts a molecule that has over this fraction of its energy in the rim. Tuned: four real
# molecules that fit their disks have up to 0.03 there.
_CUT_OFF = 0.1
# The lowest sampling compensation factor of a reliable map. Tuned: in terms of noise, it is half
# way from side views alone to a missing cone.
LEAST_EVENNESS = 0.6
# The least evidence with the symmetry, as a fraction of that without. Tuned: a true symmetry loses
# no evidence, since it has less to learn.
_LEAST_SYMMETRY_FIT = 0.9
# It takes so many classes to reject a map by them. Derived: fewer each span over 40° of views, and
# look like no single projection.
_FEWEST_CLASSES = 12
# Bounds from below the classes that are compared with the map, the sharpest first.
_FEWEST_SHARP_CLASSES = 3
# The least mean correlation of the sharp classes with their projections. Tuned on TRPV1, whose
# particles are too faint for sure poses: right maps reach 0.8 there, and wrong ones 0.73 at most.
_LEAST_FIT = 0.76
# Under this, that correlation hints at a mixture. Tuned: three real sets reach 0.94, and equal
# mixtures of simulated molecules 0.87 at most. Small classes of one molecule may fall short too.
_GOOD_FIT = 0.9
# Two shapes are sought only if the Wiener filter recovers more variance from each particle, in
# units of the noise. Tuned: they are told apart at 9, and at TRPV1's 5 even one is hard to find.
_CLEAR = 7
# A sharp class that correlates less with its projection shows something else. Tuned.
_UNLIKE = 0.6
# A warning is given if such classes hold over this fraction of the sharp classes' members. Tuned.
_MOST_UNLIKE = 0.2
# The smallest share of the particles for which a second molecule is sought. Junk and rare views
# make up less.
_LEAST_MINORITY = 0.1
# Classes hint at another molecule under this fraction of the fit of the upper quartile. Tuned: six
# pure sets, three of them real, have 0.93 or more, and simulated mixtures up to 0.89.
_ODD = 0.92


def judged(
    found: Reconstruction,
    consensus: Consensus,
    stack: Stack,
    second_shape: Callable[[], SecondShape],
) -> Reconstruction:
    """Return the map with its verdict and its notes. If it is unreliable, they say so first.

    The search for a `second_shape` takes as long as a map, so it is made only on a hint.
    """
    assert found.density is not None
    of_input = list(_faults_of_input(found, stack))
    faults = [*of_input, *_faults_of_map(found, consensus.symmetry_fit)]
    classes, shared, remarks = ClassComparison.of(found), None, list[str]()
    fits, fractions = fits_of_sharp_classes(classes, found.radius)
    has_narrow_classes = len(found.classes.counts) >= _FEWEST_CLASSES and fractions.any()
    fit = fits @ fractions if has_narrow_classes else 1
    are_clear = recovered_signal(found.fitted.spectrum)[0] > _CLEAR
    has_hint = are_clear and not of_input and (fit < _GOOD_FIT or _has_odd_classes(classes))
    second = second_shape() if has_hint else SecondShape()
    percent = 5 * round(20 * second.share)
    # A cut molecule, or views from one side, can be found twice in two shapes too.
    if is_mixed := second.is_molecule and not faults:
        faults.append(_MIXED.format(percent))
    elif second.share > _LEAST_MINORITY:
        is_sound = fit >= _GOOD_FIT and not faults
        (remarks if is_sound else faults).append(Doubt(_PERHAPS_MIXED.format(percent)))
    elif fit < _LEAST_FIT:
        faults.append(_UNLIKE_CLASSES)
    elif (fits < _UNLIKE) @ fractions > _MOST_UNLIKE:
        remarks.append(Doubt(_UNLIKE_CLASSES))
    if consensus.agreeing_pair is None:
        pair = consensus.closest
        shared = pair.fsc.crossing(pair.fsc.correlations - _SHARED)
        if not is_mixed:
            faults.insert(len(of_input), _on_disagreement(found, len(consensus.runs)))
    candidates = [ball_of(run.reference.volume, _CANDIDATE_VOXELS) for run in consensus.runs]
    likeness = likenesses(consensus.runs, consensus.pairs).tolist()
    found = replace(found, verdict=Verdict(not faults, shared, candidates, likeness))
    doubts = [UNRELIABLE] * bool(faults) + faults
    notes = *map(Doubt, doubts), *_facts(found, consensus), *remarks
    return replace(found, notes=notes)


def _has_odd_classes(classes: ClassComparison) -> bool:
    """Tell whether many particles are in classes that fit the map far worse than the best do."""
    by_particle = np.repeat(classes.correlations, classes.counts)
    if not by_particle.size:
        return False
    worst, best = np.quantile(by_particle, [_LEAST_MINORITY, 3 / 4])
    return bool(worst < _ODD * best)


def fits_of_sharp_classes(classes: ClassComparison, radius: float) -> tuple[Array, Array]:
    """Return each sharp class's correlation with the map, and its fraction of their members.

    A class is sharp if its FRC resolution reaches `SHARED_CYCLES`, and the best few always count. A
    blurred class would fit no map. `radius` is in the unit of the resolutions.
    """
    resolutions = classes.classes.resolutions[classes.labels]
    count = max(_FEWEST_SHARP_CLASSES, np.sum(~(resolutions > radius / SHARED_CYCLES)))
    sharp = np.argsort(resolutions, kind="stable")[:count]
    return classes.correlations[sharp], classes.counts[sharp] / classes.counts[sharp].sum().clip(1)


def _facts(found: Reconstruction, consensus: Consensus) -> Iterator[str]:
    """Yield the notes that describe the map: its particles, symmetry, resolution and hand."""
    assert found.density is not None
    symmetry, resolution = found.settings.symmetry, f"{found.resolution:.1f} {found.unit}"
    yield (
        f"A map of {counted(int(found.selected.sum()), 'particle')}, with "
        f"{'no' if symmetry == 'C1' else symmetry} symmetry."
    )
    if consensus.agreeing_pair is None:
        yield f"The runs share no detail finer than {resolution}."
    else:
        source = "the reference" if found.settings.reference else "random starts"
        yield f"Runs on separate halves, from {source}, have found the same shape."
        end = " That is only the end of the band; the data may go further."
        yield f"Its halves agree to {resolution}.{end * found.density.fsc.is_band_limited}"
    hand = "it has the reference's hand" if found.settings.reference else "its hand is unknown"
    yield f"This is a starting model, not a refined structure, and {hand}."
    if contrast(found.density.volume) < 0:
        yield "The particles are dark, so the map has their contrast inverted."


def _on_disagreement(found: Reconstruction, count: int) -> str:
    if found.settings.reference:
        return (
            "The halves disagree past the detail that the reference gave them, so the map may be "
            "no more than its echo. Check the reference, or select more or better particles."
        )
    labels = found.classes.assignments.labels[found.selected]
    if sum(np.isin(labels, group).mean() > _LEAST_MINORITY for group in found.classes.groups) > 1:
        return (
            f"No shape was found twice in {count} runs on separate halves. The particles look "
            "mixed, as their classes form groups that cannot be views of one molecule. Make two "
            "maps (--maps 2), or keep one group."
        )
    return (
        f"No shape was found twice in {count} runs on separate halves. Select more or better "
        "particles of one molecule; or try its symmetry, a larger radius, or a reference."
    )


def _faults_of_input(found: Reconstruction, stack: Stack) -> Iterator[str]:
    """Yield the problems with the CTF, which make every run wrong in the same way."""
    fitted, metadata = found.fitted, stack.metadata
    is_ignored = fitted.settings.ctf == "off" and metadata.applied is not Applied.CORRECTION
    if fitted.ctf_warnings:
        yield from fitted.ctf_warnings
    elif is_ignored and (
        metadata.ctf is not None or (found.fitted.kind.may_have_ctf and particles_show_rings(stack))
    ):
        yield "The particles have a CTF, but it is switched off. Set CTF to auto, and Run again."


def _faults_of_map(found: Reconstruction, symmetry_fit: float) -> Iterator[str]:
    """Yield the problems with the map's sampling, radius, coverage of views and symmetry."""
    assert found.density is not None
    if found.density.projections.templates.band.cycles < SHARED_CYCLES:
        yield "The particle has too few pixels for the halves to check the map. Use finer pixels."
    if rim_density(found.density.volume) > _CUT_OFF:
        yield "The molecule reaches the rim, so the radius cuts it. Run again with a larger one."
    if evenness(found.confident_rotations, found.settings.group) < LEAST_EVENNESS:
        yield (
            "The views cover too little of the sphere, so the map is smeared along the commonest "
            "one. If another seed gives the same, add particles from a tilted grid."
        )
    if symmetry_fit < _LEAST_SYMMETRY_FIT:
        yield (
            f"The particles fit worse with {found.settings.symmetry} symmetry than without it. "
            "Try C1."
        )


def as_junk(found: Reconstruction, number: int) -> Reconstruction:
    """Return a mixture's map with the warning that it is junk, in place of all other advice."""
    junk = Doubt(f"Map {number} has taken the junk, and shows no molecule. Use the other maps.")
    return replace(found, notes=(junk, *(n for n in found.notes if not isinstance(n, Doubt))))


def rim_density(volume: Volume) -> float:
    """Return the share of the molecule's energy that lies in the outermost part of the ball."""
    energy = low_passed(contrast(volume) * volume, SHARED_CYCLES).clip(0).astype(float) ** 2
    return float(energy[distances(len(volume)) > RIM].sum() / energy.sum())
