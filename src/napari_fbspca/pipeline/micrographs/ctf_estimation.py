"""Estimating each micrograph's CTF, and the table of those estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fbspca.core.picking.contamination import covered_share
from napari_fbspca.core.thon.estimate import RingFit, fit_rings, optics_record
from napari_fbspca.core.thon.faults import fit_tilted, ice_ring, lost_to_drift, tilt_of
from napari_fbspca.core.thon.periodogram import Periodogram, is_amplitude_spectrum
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.channels import HOW_TO_PROJECT
from napari_fbspca.io.images.files import PICTURE_SUFFIXES, has_suffix
from napari_fbspca.io.metadata import RESOLUTION_LABEL, MicrographRow
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.optics import QUANTITIES, Optics
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.picks.writing import OPTICS_LABELS, with_optics
from napari_fbspca.io.source import LARGEST_SIDE
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.wording import counted

USUAL_AMPLITUDE_CONTRAST = 0.1
"""The fraction that is assumed if none is given: that of protein in ice, and RELION's default."""

SMALLEST_SIDE = 64  # In pixels: the smallest image whose CTF is estimated.
# In Å: the accepted pixel sizes. No electron microscope shows Thon rings outside these.
_PIXEL_SIZES = 0.1, 100
# In Å. Derived: RELION's MotionCorr crops the spectra of finer pixels to about this.
_SPECTRUM_PIXEL = 1.4
# Columns whose labels start like this belong to an estimate, and a new estimate replaces them.
_ESTIMATE_PREFIXES = "rlnDefocus", "rlnCtf", "rlnPhaseShift"
_SPECTRUM_LABEL = "rlnCtfPowerSpectrum"  # This column comes from motion correction, and stays.
MOST_DRIFT = 50
"""A micrograph has drifted if one direction has lost over so many percent of its power.

Tuned: 39 sound micrographs of three specimens have up to 38.
"""

_LEVEL_STEP = 7  # The mean level is that of every so many rows and columns.
_SURE_PHASE = 160  # In degrees. A larger shift is as near to 180° as a new phase plate's is to 0°.
_IF_NO_RINGS = (
    "Check the pixel size and the voltage; with a phase plate, ask for a phase shift. Thick ice, "
    "strong drift or a steeply tilted grid blurs the rings too."
)
_IF_FRAMES = (
    f"If these are the frames of a movie, correct their motion, or sum them {HOW_TO_PROJECT}."
)
_MISSING = "Some pixels of {} are NaN or infinite, and are left out of the fit."
_DRIFTED = Doubt(
    "The rings of {} vanish along one direction, as they do after drift, so the astigmatism may be "
    "wrong. Correct the motion of the frames, or drop such micrographs."
)
_TILTED = (
    "The grid of {{}} is tilted by about {}°. The defocus is that of the middle, so it is wrong "
    "for particles near the edges. Refine it for each particle, as RELION can."
)
_NEAR_180 = Doubt(
    "The phase shift of {} is near 0° or 180°, and the rings leave 180° open. If its particles "
    "have the opposite contrast to the others, add or take off 180°."
)
_BLURRED = Doubt(
    "No Thon rings were found in {}, since drift has smeared the image along one direction. "
    "Correct the motion of the frames, or leave such micrographs out."
)


def known_optics(micrograph: Micrograph, given: Optics) -> Optics:
    """Return what the user has given, completed by the micrograph's list and its header."""
    listed = {name: micrograph.row.number(label) for name, label in OPTICS_LABELS.items()}
    listed["pixel_size"] = micrograph.pixel_size
    return Optics(**listed | given.stated)


def lacking_optics(micrographs: Sequence[Micrograph], given: Optics) -> list[str]:
    """Return the fields of `Optics` that the user must give before a CTF can be estimated."""
    known = [known_optics(micrograph, given).stated for micrograph in micrographs]
    return [name for name in ("pixel_size", "voltage", "cs") if any(name not in k for k in known)]


def estimate_ctfs(
    micrographs: Sequence[Micrograph], given: Optics, runner: Runner, *, with_phase_shift: bool
) -> tuple[list[MicrographRow], list[str]]:
    """Return each micrograph's row with its CTF, and notes on those.

    One without rings gets no CTF, and is dropped.
    """
    check_micrographs(micrographs, given)
    task = partial(_estimated_row, given, with_phase_shift)
    rows, remarks = zip(*runner.each("Estimating the CTFs", task, micrographs), strict=True)
    notes = [*_describe_estimates(micrographs, rows, given)]
    for remark in dict.fromkeys(remark for own in remarks for remark in own):
        affected = [m for m, own in zip(micrographs, remarks, strict=True) if remark in own]
        notes.append(type(remark)(remark.format(_named(affected))))
    return [*rows], notes


def check_micrographs(micrographs: Sequence[Micrograph], given: Optics) -> None:
    """Refuse micrographs that lack optics, or whose size or pixel size rules out a CTF fit."""
    if lacking := [QUANTITIES[name] for name in lacking_optics(micrographs, given)]:
        raise InputError(
            f"a CTF needs what the files lack: {', '.join(q.title for q in lacking)}. Give "
            f"that under CTF ({' and '.join(q.flag for q in lacking)})."
        )
    for micrograph in micrographs:
        (height, width), name = micrograph.shape, micrograph.source.path or micrograph.title
        if not SMALLEST_SIDE <= min(height, width) <= max(height, width) <= LARGEST_SIDE:
            raise InputError(
                f"{name}: it has {width:,} × {height:,} px, but a CTF takes {SMALLEST_SIDE} to "
                f"{LARGEST_SIDE:,} px a side. Give a whole micrograph."
            )
        size = known_optics(micrograph, given).pixel_size or 0
        if not _PIXEL_SIZES[0] <= size <= _PIXEL_SIZES[1]:
            raise InputError(
                f"{name}: its pixel size is {size:g} Å, but Thon rings take "
                f"{_PIXEL_SIZES[0]:g} to {_PIXEL_SIZES[1]:g} Å. Give the pixel size in Å."
            )


def read_periodogram(micrograph: Micrograph, given: Optics) -> tuple[Periodogram, Optics]:
    """Read a micrograph or an amplitude spectrum, and return its power spectrum and its optics."""
    return _periodogram_of(micrograph.read(), micrograph, given)


def _periodogram_of(
    image: Array, micrograph: Micrograph, given: Optics
) -> tuple[Periodogram, Optics]:
    """Return the power spectrum of a micrograph's pixels, and its optics.

    The optics are those of the file that was read, so a cropped spectrum has its own pixel size.
    """
    optics = known_optics(micrograph, given)
    if optics.amplitude_contrast is None:
        optics = replace(optics, amplitude_contrast=USUAL_AMPLITUDE_CONTRAST)
    # A user who gives the micrographs' pixel size does not mean that of their cropped spectra.
    in_header = micrograph.source.pixel_size or 0
    is_cropped = (
        abs(in_header / _SPECTRUM_PIXEL - 1) < 0.01 and (optics.pixel_size or 0) < 0.99 * in_header
    )
    if is_cropped and is_amplitude_spectrum(image):
        optics = replace(optics, pixel_size=in_header)
    return Periodogram.of_image(image, optics.pixel_size or 1), optics


def ctf_record(optics: Optics) -> Array:
    """Return a record of CTF parameters that holds these optics, which must be complete."""
    return optics_record(*(optics.stated[name] for name in QUANTITIES))


def _describe_estimates(
    micrographs: Sequence[Micrograph], rows: Sequence[MicrographRow], given: Optics
) -> Iterator[str]:
    """Yield a summary of the estimated CTFs, and notes on what may be wrong with them."""
    if found := [row for row in rows if row.has_ctf]:
        defoci = [mean_defocus(row) / 1e4 for row in found]
        resolution = np.median([row.number(RESOLUTION_LABEL) or np.nan for row in found])
        yield (
            f"CTF of {counted(len(found), 'micrograph')}: defocus {min(defoci):.2f} to "
            f"{max(defoci):.2f} µm. The rings typically fit to {resolution:.1f} Å."
        )
    is_explained = [row.has_ctf or row.measured.get("drift", 0) > MOST_DRIFT for row in rows]
    if unfit := [m for m, known in zip(micrographs, is_explained, strict=True) if not known]:
        are_frames = any(micrograph.source.shape[0] > 1 for micrograph in unfit)
        yield Doubt(
            f"No Thon rings were found in {_named(unfit)}, so there is no CTF for "
            f"{'it' if len(unfit) == 1 else 'them'}. {_IF_FRAMES if are_frames else _IF_NO_RINGS}"
        )
    if any(known_optics(m, given).amplitude_contrast is None for m in micrographs):
        yield f"Amplitude contrast: {USUAL_AMPLITUDE_CONTRAST:g} is assumed."
    if given.pixel_size is None and any(
        m.source.pixel_size == 1 and not m.row.pixel_size for m in micrographs
    ):
        yield Doubt("Pixel size: the header says 1 Å, which often stands for unknown. Check it.")


def _named(micrographs: Sequence[Micrograph]) -> str:
    more = f" and {len(micrographs) - 3:,} more" * (len(micrographs) > 3)
    return ", ".join(micrograph.stem for micrograph in micrographs[:3]) + more


def mean_defocus(row: MicrographRow) -> float:
    """Return the mean of a row's two defoci in Å, or NaN if it has none."""
    u = row.number("rlnDefocusU")
    return np.nan if u is None else (u + (row.number("rlnDefocusV") or u)) / 2


def _estimated_row(
    given: Optics, with_phase_shift: bool, micrograph: Micrograph
) -> tuple[MicrographRow, list[str]]:
    """Fit a micrograph's Thon rings, and return its row with the new CTF in place of any old.

    The remarks that come with it have {} for its name.
    """
    periodogram, optics = _periodogram_of(image := micrograph.read(), micrograph, given)
    record, remarks = ctf_record(optics), [_MISSING] * (not np.isfinite(image.sum(dtype=float)))
    fit = fit_rings(periodogram, record, with_phase_shift=with_phase_shift, are_expected=True)
    measured = _measured(image, periodogram, record, fit)
    if fit is None and (tilted := fit_tilted(image, record, with_phase_shift=with_phase_shift)):
        fit, measured["tilt"] = tilted
        measured["drift"] = np.nan  # Across the axis of the tilt, the rings are blurred too.
        remarks.append(Doubt(_TILTED.format(5 * round(measured["tilt"] / 5))))
    elif measured["drift"] > MOST_DRIFT:
        remarks.append(_DRIFTED if fit else _BLURRED)
    if (path := micrograph.source.path) and has_suffix(path, PICTURE_SUFFIXES):
        measured.pop("level", None)  # Each picture has been given a contrast of its own.
    if fit is not None and with_phase_shift:
        remarks += [_NEAR_180] * (not 0 <= fit.parameters["phase_shift_degrees"][0] <= _SURE_PHASE)
    row = with_optics(micrograph.row, optics)
    cells = {
        k: v
        for k, v in row.cells.items()
        if k == _SPECTRUM_LABEL or not k.startswith(_ESTIMATE_PREFIXES)
    }
    cells |= _cells(fit, with_phase_shift) if fit else {}
    was_dropped = micrograph.row.is_dropped and micrograph.row.has_ctf  # by the user
    known = {key: round(value, 4) for key, value in measured.items() if np.isfinite(value)}
    return replace(row, cells=cells, is_dropped=fit is None or was_dropped, measured=known), remarks


def _measured(
    image: Array, periodogram: Periodogram, record: Array, fit: RingFit | None
) -> dict[str, float]:
    """Return what tells of a micrograph's faults, as far as an image or a spectrum shows it."""
    size = float(record["pixel_size_angstrom"][0])
    found = {
        "drift": 100 * lost_to_drift(periodogram, record, fit),
        "ice": ice_ring(periodogram, size),
        "finest": max(2 * size, size / periodogram.columns[-1]),
    }
    if is_amplitude_spectrum(image):
        return found
    sample = image[::_LEVEL_STEP, ::_LEVEL_STEP].astype(float)
    sample = sample[np.isfinite(sample)]
    # Only a count of electrons tells the thickness. A normalised image has negative pixels.
    is_count = sample.size and sample.min() >= 0 and sample.mean() > 0
    return found | {
        "level": float(sample.mean()) if is_count else np.nan,
        "tilt": tilt_of(image, fit) if fit else np.nan,
        "contamination": 100 * covered_share(image, size),
    }


def _cells(fit: RingFit, with_phase_shift: bool) -> dict[str, str]:
    """Return a CTF fit as the cells of a STAR row, by RELION's labels."""
    record = fit.parameters[0]
    u, v = record["defocus_u_angstrom"], record["defocus_v_angstrom"]
    nyquist = 2 * record["pixel_size_angstrom"]  # Past it, only the corners have rings.
    return {
        "rlnDefocusU": f"{u:.1f}",
        "rlnDefocusV": f"{v:.1f}",
        "rlnCtfAstigmatism": f"{u - v:.1f}",
        "rlnDefocusAngle": f"{record['defocus_angle_degrees']:.2f}",
        "rlnCtfFigureOfMerit": f"{fit.profile.correlation:.3f}",
        RESOLUTION_LABEL: f"{max(fit.profile.resolution, nyquist):.2f}",
    } | ({"rlnPhaseShift": f"{record['phase_shift_degrees']:.2f}"} if with_phase_shift else {})
