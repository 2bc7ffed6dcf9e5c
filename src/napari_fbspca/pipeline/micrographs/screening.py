"""A verdict on each micrograph: its figures, and the causes for which it stands out."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from napari_fbspca.core.statistics import MAD_TO_DEVIATION
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.metadata import RESOLUTION_LABEL
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.tables import write_columns
from napari_fbspca.pipeline.micrographs.ctf_estimation import MOST_DRIFT, mean_defocus


class Column(NamedTuple):
    title: str
    meaning: str
    decimals: int = 0


COLUMNS = {
    "good": Column("Good", "Picks that the classes take for particles."),
    "picks": Column("Picks", "All picks."),
    "defocus": Column("Defocus, µm", "The mean of the two defoci.", 2),
    "astigmatism": Column("Astig., Å", "The difference of the two defoci."),
    "fit": Column(
        "Fit, Å", "How far the Thon rings fit. With ≤, the pixels show no finer ones.", 1
    ),
    "phase": Column("Phase, °", "The phase plate's shift."),
    "drift": Column("Drift, %", "The power that one direction has lost. 100 if it has no rings."),
    "ice": Column(
        "Ice ring", "The power in the rings of crystalline ice, over that beside them.", 2
    ),
    "tilt": Column("Tilt, °", "From the defocus of the four quarters. It is good to about 10°."),
    "contamination": Column("Dirt, %", "The area under dense lumps, such as frost."),
    "thickness": Column("Thickness, %", "Of the mean free path, beyond the median micrograph's."),
}
"""The figures of a micrograph, by the keys that they have in a CSV file and in a `Limit`."""

# Tuned: 39 sound micrographs of three specimens have up to 3% of their area covered.
_MOST_CONTAMINATION = 5
# Tuned: 24 vitreous micrographs and spectra of two specimens have up to 1.03.
_STRONGEST_ICE = 1.15
# Good particles are too few under this fraction of the picks, or of a sound micrograph's number.
_FEWEST_GOOD = 1 / 4
_LEAST_TYPICAL = 8  # Fewer good particles in the typical micrograph can fall so far by chance.
_DEVIATIONS = 4  # An outlier lies so many robust standard deviations above the median.
# It must also exceed the median by so much, since in a steady collection the deviation is tiny.
_LEAST_TILT, _LEAST_THICKNESS, _LEAST_FIT_FACTOR = 20, 10, 1.5
_NEAR_THE_END = 1.05  # A fit within this factor of the finest rings has reached them.


@dataclass(frozen=True)
class Limit:
    """A rule that drops the micrographs above or below a value of one column."""

    key: str
    is_upper: bool
    value: float

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a rule such as "fit>6" or "good < 20"."""
        found = re.fullmatch(r"\s*([a-z]+)\s*([<>])\s*(-?\d*[.,]?\d+)\s*", text.lower())
        if found is None or found[1] not in COLUMNS:
            raise InputError(
                f"{text!r} is no rule to drop by. Give one such as 'fit>6' or 'good<20', in "
                f"quotes, on one of {', '.join(COLUMNS)}."
            )
        return cls(found[1], found[2] == ">", float(found[3].replace(",", ".")))

    def __str__(self) -> str:
        return f"{self.key} {'>' if self.is_upper else '<'} {self.value:g}"

    def drops(self, columns: Mapping[str, Array]) -> Array:
        """Return a mask of the micrographs past the limit. An unknown value is past none."""
        values = columns[self.key].round(COLUMNS[self.key].decimals)  # as the user sees them
        return np.asarray(values > self.value if self.is_upper else values < self.value)


@dataclass(frozen=True, eq=False)
class Screening:
    """The figures of all micrographs, each of shape (micrographs,) with NaN where it is unknown."""

    micrographs: Sequence[Micrograph]
    columns: Mapping[str, Array]

    @classmethod
    def of(cls, micrographs: Sequence[Micrograph], picks: Array, good: Array) -> Self:
        """Gather the figures, given each micrograph's number of picks and of good ones."""
        rows = [micrograph.row for micrograph in micrographs]

        def listed(label: str) -> Array:
            return np.array([row.number(label) for row in rows], float)

        def measured(key: str) -> Array:
            return np.array([row.measured.get(key) for row in rows], float)

        levels = measured("level")
        columns = {
            "good": good,
            "picks": picks,
            "defocus": np.array([mean_defocus(row) for row in rows]) / 1e4,
            "astigmatism": np.abs(listed("rlnDefocusU") - listed("rlnDefocusV")),
            "fit": listed(RESOLUTION_LABEL),
            "phase": listed("rlnPhaseShift"),
            **{key: measured(key) for key in ("drift", "ice", "tilt", "contamination")},
            # Beer and Lambert's law; the dose is taken to be the same for all.
            "thickness": 100 * np.log(_median(levels) / levels),
        }
        return cls(micrographs, columns)

    @property
    def shown(self) -> list[str]:
        """The keys of the columns that tell anything."""
        always = "picks", "defocus", "astigmatism", "fit"
        is_known = {key: np.isfinite(values).any() for key, values in self.columns.items()}
        is_known["phase"] = np.nan_to_num(self.columns["phase"]).any()
        return [key for key in self.columns if key in always or is_known[key]]

    @cached_property
    def is_kept(self) -> Array:
        return np.array([not micrograph.row.is_dropped for micrograph in self.micrographs])

    @cached_property
    def is_flagged(self) -> Array:
        return np.array([bool(causes) for causes in self.causes])

    @property
    def is_usable(self) -> Array:
        return np.asarray(self.is_kept & ~self.is_flagged)

    @property
    def is_kept_though_flagged(self) -> Array:
        return np.asarray(self.is_kept & self.is_flagged)

    @cached_property
    def fits_to_the_end(self) -> Array:
        """A mask of the micrographs whose rings fit as far as their pixels, or the fit, reach."""
        finest = [m.row.measured.get("finest", 2 * (m.pixel_size or 0)) for m in self.micrographs]
        return np.asarray(self.columns["fit"] <= _NEAR_THE_END * np.array(finest))

    @cached_property
    def causes(self) -> list[list[str]]:
        """What is wrong with each micrograph. A symptom is named only if no cause is known."""
        own, has_drifted = self.columns, self.columns["drift"] > MOST_DRIFT
        causes = {
            "drift": has_drifted,
            "crystalline ice": own["ice"] > _STRONGEST_ICE,
            "contamination": own["contamination"] > _MOST_CONTAMINATION,
            "tilt": _stands_out(own["tilt"], _LEAST_TILT) & ~has_drifted,
            "thick ice": _stands_out(own["thickness"], _LEAST_THICKNESS),
        }
        has_ctf = np.isfinite(own["defocus"])
        symptoms = {
            "no Thon rings": ~has_ctf & (has_ctf.any() | np.isfinite(own["drift"])),
            "few particles": self._lacks_particles,
            "poor CTF fit": _stands_out(np.log(own["fit"]), np.log(_LEAST_FIT_FACTOR)),
        }
        return [
            [name for name, mask in causes.items() if mask[number]]
            or [name for name, mask in symptoms.items() if mask[number]]
            for number in range(len(self.micrographs))
        ]

    @property
    def _lacks_particles(self) -> Array:
        """Without particles a micrograph may have as many picks, but the classes keep few."""
        good, picks = self.columns["good"], self.columns["picks"]
        # The upper quartile stands for a sound micrograph, even where most are empty.
        typical = np.nanquantile(good, 3 / 4) if np.isfinite(good).any() else np.nan
        is_rare = (good < _FEWEST_GOOD * typical) & (typical >= _LEAST_TYPICAL)
        return np.asarray(is_rare | (good < _FEWEST_GOOD * picks) | (good == 0))

    def verdict(self, number: int) -> str:
        """Return a micrograph's causes, or "good"; that is "fine so far" until it is classified."""
        is_judged = np.isfinite(self.columns["good"][number])
        return ", ".join(self.causes[number]) or ("good" if is_judged else "fine so far")

    def text(self, key: str, number: int) -> str:
        """Return one figure as text, with a dash if it is unknown."""
        if np.isnan(value := self.columns[key][number]):
            return "–"
        mark = "≤" * bool(key == "fit" and self.fits_to_the_end[number])
        return f"{mark}{value:z.{COLUMNS[key].decimals}f}"

    def line(self, number: int) -> str:
        """Return a micrograph's name, its verdict and its main figures."""
        own = {key: self.text(key, number) for key in ("good", "picks", "defocus", "fit")}
        facts = {
            f"{own['good']} good of {own['picks']} picks": own["good"] != "–",
            f"defocus {own['defocus']} µm, fit {own['fit']} Å": own["defocus"] != "–",
            "dropped": not self.is_kept[number],
        }
        words = [self.verdict(number), *(text for text, is_due in facts.items() if is_due)]
        return f"{self.micrographs[number].stem}: {'; '.join(words)}."

    def summary(self) -> str:
        """Return a sentence on how many micrographs are usable, and why the others are not."""
        names, counts = np.unique([c for own in self.causes for c in own], return_counts=True)
        reasons = [f"{name} {count:,}" for name, count in zip(names, counts, strict=True)]
        if others := np.sum(~self.is_kept & ~self.is_flagged):
            reasons.append(f"dropped {others:,}")
        why = f" The others: {', '.join(reasons)}." * bool(reasons)
        return f"Usable micrographs: {self.is_usable.sum():,} of {len(self.is_kept):,}.{why}"

    def save(self, path: Path) -> None:
        """Write a CSV file with a row for each micrograph."""
        count = len(self.micrographs)
        texts = {
            "micrograph": [micrograph.stem for micrograph in self.micrographs],
            "verdict": [*map(self.verdict, range(count))],
        }
        marks = {"usable": self.is_usable, "kept": self.is_kept}
        columns = {name: np.array(own, object) for name, own in texts.items()} | marks
        write_columns(path, {**columns, **self.columns, "fit_is_limited": self.fits_to_the_end})


def soundest(micrographs: Sequence[Micrograph]) -> list[int]:
    """Return the numbers of the micrographs that are kept and show no fault, or else of all."""
    unknown = np.full(len(micrographs), np.nan)
    usable = np.flatnonzero(Screening.of(micrographs, unknown, unknown).is_usable).tolist()
    return usable or [*range(len(micrographs))]


def _median(values: Array) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan


def _stands_out(values: Array, least: float) -> Array:
    """Return a mask of the values that are outliers, and over `least` above the median."""
    excess = values - _median(values)
    deviation = MAD_TO_DEVIATION * _median(np.abs(excess))
    return np.asarray(excess > np.maximum(least, _DEVIATIONS * deviation))
