"""A matcher's templates as members of an archive, all under one name."""

import math

from napari_fbspca.core.matching.search import FINE_CYCLES
from napari_fbspca.core.matching.templates import ShiftPrior, Templates
from napari_fbspca.io.archive import Archive
from napari_fbspca.pipeline.pca.preparation import Preparation


def pack_templates(name: str, templates: Templates) -> Archive:
    prior = templates.shifts
    header = {"reach": prior.reach, "spread": prior.spread, "mirror": templates.mirror}
    arrays = {
        f"{name}_{part}": getattr(templates, part) for part in ("expansions", "shares", "noise")
    }
    return Archive({name: header | {"cycles": templates.band.cycles}}, arrays)


def unpack_templates(name: str, archive: Archive, plan: Preparation) -> Templates:
    header = archive.header[name]
    prior, cycles = ShiftPrior(float(header["reach"]), float(header["spread"])), header["cycles"]
    reach_fits = 0 <= prior.reach <= plan.binned_radius + 1e-6
    if not (reach_fits and math.isfinite(prior.spread) and 1 <= cycles <= 2 * FINE_CYCLES):
        raise ValueError(f"the band or the shifts of {name} are impossible")
    band = plan.band(float(cycles))
    expansions = archive.array(f"{name}_expansions", -1, len(band.orders))
    shares = archive.array(f"{name}_shares", len(expansions))
    noise = archive.array(f"{name}_noise", len(band.profiles))
    if min(shares.min(), noise.min()) <= 0:
        raise ValueError(f"the shares or the noise of {name} are impossible")
    return Templates(band, expansions, shares, noise, prior, bool(header["mirror"]))
