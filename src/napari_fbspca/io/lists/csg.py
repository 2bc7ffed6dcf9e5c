"""cryoSPARC's result groups: a .csg names, for each slot, the .cs file that holds it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from napari_fbspca.errors import InputError, brief
from napari_fbspca.io.lists.locating import as_path, first_file, project_folders
from napari_fbspca.io.source import SIGNATURE

_LARGEST = 2**20  # Limit on a .csg file, in bytes.
_CRYOSPARC_VERSION = "v4.4.1"  # the release whose files ours follow
_OUR_DESCRIPTION = re.compile(rf"Selected in {SIGNATURE}(?:; centred by (\w+))?")
# A slot's result type is its name, except for slots with these prefixes.
_TYPE_BY_PREFIX = {
    "alignments_class_": "alignments3D",
    "components_mode_": "components",
    "blob_": "blob",
}
_PARSE_ERRORS = AttributeError, LookupError, RecursionError, TypeError, ValueError


@dataclass(frozen=True)
class Metafile:
    """One .cs file of a result group, and the slots that the group takes from it."""

    path: Path
    slots: list[str]
    count: int | None  # the number of particles, if the group states it


def read_group(path: Path) -> list[Metafile]:
    """Return the .cs files that a .csg file of particles names."""
    import yaml  # slow to import, and often not needed

    if (size := path.stat().st_size) > _LARGEST:
        raise InputError(f"it has {size:,} bytes, but the limit is {_LARGEST:,}. Export it again.")
    slots: dict[str, list[str]] = {}
    counts: dict[str, int] = {}
    try:
        # The plainest loader: every value stays text, and no tag builds an object.
        group = yaml.load(path.read_bytes(), yaml.BaseLoader)
        kind = group.get("group", {}).get("type", "particle").strip()
        for slot, result in group["results"].items():
            name = result["metafile"].removeprefix(">")
            slots.setdefault(name, []).append(slot)
            if "num_items" in result:
                counts[name] = int(result["num_items"])
    except (yaml.YAMLError, *_PARSE_ERRORS) as error:
        cause = brief(error) if isinstance(error, yaml.YAMLError) else "it lists no sound results"
        raise InputError(f"it is not a readable .csg file ({cause}). Export it again.") from error
    if kind != "particle" or not slots:
        raise InputError(f"this {kind} group holds no particles. Open a job's particles.")
    return [Metafile(_find(name, path), slots[name], counts.get(name)) for name in slots]


def _find(name: str, group: Path) -> Path:
    places = [folder / as_path(name) for folder in project_folders(group)]
    if (file := first_file([*places, group.parent / as_path(name).name])) is None:
        raise InputError(f"it names {name}, which was not found. Keep them in one folder.")
    return file


def csg_beside(metafile: Path) -> Path:
    return metafile.with_suffix(".csg")


def group_text(metafile: Path, slots: Iterable[str], count: int, centred_by: str | None) -> str:
    """Return the YAML of a .csg file whose slots are all in `metafile`, which lies beside it."""

    def result(slot: str) -> dict[str, object]:
        kind = next(
            (kind for start, kind in _TYPE_BY_PREFIX.items() if slot.startswith(start)), slot
        )
        return {"metafile": f">{metafile.name}", "num_items": count, "type": f"particle.{kind}"}

    description = f"Selected in {SIGNATURE}" + (f"; centred by {centred_by}" if centred_by else "")
    about = {"description": description, "name": "particles", "title": metafile.stem}
    import yaml  # slow to import, and often not needed

    group = {
        "created": datetime.now(UTC).replace(tzinfo=None),
        "group": about | {"type": "particle"},
        "results": {slot: result(slot) for slot in slots},
        "version": _CRYOSPARC_VERSION,
    }
    return yaml.safe_dump(group, width=1000)


def centring_slots(metafile: Path) -> frozenset[str] | None:
    """Return the slot whose shifts centre a .cs file that this package wrote, as a set.

    The set is empty if the .csg file beside it names no such slot. Other files give None.
    """
    try:
        with csg_beside(metafile).open(errors="replace") as file:
            match = _OUR_DESCRIPTION.search(file.read(_LARGEST))
    except OSError:
        return None
    return match and frozenset(filter(None, match.groups()))
