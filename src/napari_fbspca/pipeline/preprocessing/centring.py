"""Centring the particles: by the origins in their list, and by a search."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.types import Shifts
from napari_fbspca.io.archive import Archive
from napari_fbspca.io.metadata import Metadata
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.preprocessing.batch import Batch
from napari_fbspca.pipeline.preprocessing.geometry import Geometry
from napari_fbspca.pipeline.preprocessing.known_centres import KnownCentres
from napari_fbspca.pipeline.preprocessing.template_file import pack_templates, unpack_templates
from napari_fbspca.pipeline.preprocessing.version_one import VersionOneAligner

_MEDIAN_DISTANCE = 1.29  # Derived: the median length of a shift under its prior, over the spread.


@dataclass(frozen=True, eq=False)
class Centring:
    """How particles are centred: by their list's origins, by a search, or by both in turn.

    The search is learnt in `centre_search`.
    """

    use_origins: bool = False
    search: Matcher | VersionOneAligner | None = None
    known: KnownCentres = field(default_factory=KnownCentres)

    def origins(self, stack: Stack, binning: float) -> Shifts | None:
        """Return the list's shifts in binned pixels, or None if they move nothing."""
        origins = stack.metadata.origins if self.use_origins else None
        return origins / binning if origins is not None and origins.any() else None

    def find(
        self,
        stack: Stack,
        origins: Shifts | None,
        filtered: Callable[[], Batch],
        particles: Callable[[Batch, Band], Particles],
    ) -> Shifts | None:
        """Return the shifts that centre a batch beyond its origins, or None without a search.

        They have shape (n, 2): right and down, in binned pixels. `filtered` gives the batch, and is
        called only if the shifts are not cached. `particles` puts it on a band of frequencies.
        """
        if not isinstance(matcher := self.search, Matcher):
            return matcher.find(filtered().images) if matcher else None
        band = matcher.templates.band
        return self.known.of(
            stack, origins, lambda: matcher(particles(filtered(), band)).expected_shifts
        )

    def describe(self, metadata: Metadata, binning: float) -> str:
        origins = (
            "the centres that were found" if metadata.origins_are_new else "the file's origins"
        )
        ways = [f"by {origins}"] * self.use_origins
        if isinstance(self.search, Matcher):
            distance = _MEDIAN_DISTANCE * self.search.templates.shifts.spread * binning
            ways.append(f"by search; the particles were about {distance:.1f} px off centre")
        return f"Centring: {', then '.join(ways) or 'none'}."

    def pack(self) -> Archive:
        archive = Archive({"preparation": {"use_origins": bool(self.use_origins)}}, {})
        if isinstance(self.search, Matcher):
            return archive | pack_templates("centring", self.search.templates)
        return archive | self.search.pack() if self.search else archive

    @classmethod
    def unpack(cls, archive: Archive, geometry: Geometry) -> Self:
        use_origins = bool(archive.header["preparation"]["use_origins"])
        if "centring" in archive.header:
            return cls(use_origins, Matcher.of(unpack_templates("centring", archive, geometry)))
        return cls(use_origins, VersionOneAligner.unpack(archive))
