"""The kinds of images, and what each tells that the pixels cannot."""

from dataclasses import dataclass

from napari_fbspca.errors import InputError


@dataclass(frozen=True)
class Kind:
    """What a way of imaging implies about noise, contrast and handedness."""

    name: str  # as in `fit(kind=...)`
    title: str  # for people
    may_have_ctf: bool = False
    may_be_counts: bool = False  # whether the noise may be that of photon or electron counts
    may_be_coloured: bool = True  # whether the noise may be stronger at some frequencies
    # Whether a layer of ice or stain lies over everything. All of its texture is then noise, even
    # between crowded particles.
    is_embedded: bool = False
    is_bright: bool = False  # whether particles always stand above their background
    is_flat: bool = False  # whether particles lie on a surface, so that mirror images differ
    # Whether averages and maps are shown sharpened. Elsewhere ripples could pass for features.
    is_sharpened: bool = False


CRYO = Kind("cryo", "cryo-EM", may_have_ctf=True, is_embedded=True, is_sharpened=True)
STAIN = Kind("stain", "negative stain", may_have_ctf=True, is_embedded=True)
FLUORESCENCE = Kind("fluorescence", "fluorescence", may_be_counts=True, is_bright=True)
LOCALISATIONS = Kind(
    "localisations",
    "localisations",
    may_be_counts=True,
    may_be_coloured=False,
    is_bright=True,
    is_flat=True,
)
AFM = Kind("afm", "AFM", may_be_coloured=False, is_bright=True, is_flat=True)
MATERIALS = Kind("materials", "materials", may_be_counts=True)

KINDS = {kind.name: kind for kind in (CRYO, STAIN, FLUORESCENCE, LOCALISATIONS, AFM, MATERIALS)}
CHOICES = {"auto": "automatic"} | {name: kind.title for name, kind in KINDS.items()}
"""The label of each value of the option `kind`."""


def kind_named(name: str) -> Kind | None:
    """Return the kind that a value of the option `kind` stands for; None for "auto"."""
    if not isinstance(name, str) or name not in CHOICES:
        raise InputError(f"kind is {name!r}. Choose one of {tuple(CHOICES)}.")
    return KINDS.get(name)
