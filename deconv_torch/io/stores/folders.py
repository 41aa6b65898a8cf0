"""What lies in the folder of a Zarr store, as far as its names and JSON tell without the zarr package."""

import json
import re
from pathlib import Path
from typing import Any

from ..metadata.ngff import keys_of

_NODES = ("zarr.json", ".zarray", ".zgroup")
_BOOKKEEPING = (*_NODES, ".zattrs", ".zmetadata", ".DS_Store")
_CHUNK = re.compile(r"(c|\d+)(\.\d+)*")


def is_zarr(path: Path) -> bool:
    """Whether ``path`` is the folder of a Zarr array or group, whatever its name."""
    return any((path / name).is_file() for name in _NODES)


def images_in(path: Path) -> list[Path]:
    """The folders of the images in a store: itself, its members, or if it has none those further down."""
    node = _node(path)
    if "shape" in node or "multiscales" in keys_of(node["attributes"]):
        return [path] if len(node.get("shape", "YX")) >= 2 else []
    members = sorted(filter(is_zarr, path.iterdir()), key=lambda member: (len(member.name), member.name))
    images = [image for member in members for image in images_in(member)]
    return [image for image in images if image.parent == path] or images


def fields_in(path: Path) -> list[Path]:
    """The fields of view of a plate, or of one of its rows or wells. Any other store has none."""
    images = images_in(path)
    deeper = any(path not in (image, image.parent) for image in images)
    return images if deeper or "well" in keys_of(_node(path)["attributes"]) else []


def beside_the_image(path: Path) -> list[str]:
    """The names of all that a store holds besides one image at one resolution."""
    node = _node(path)
    names = sorted(entry.name for entry in path.iterdir() if entry.name not in _BOOKKEEPING)
    if "shape" in node:
        return [name for name in names if not _CHUNK.fullmatch(name)]
    pyramids = keys_of(node["attributes"]).get("multiscales")
    level = pyramids[0]["datasets"][0]["path"] if pyramids else None
    within = [f"{level}/{name}" for name in beside_the_image(path / level)] if level in names else []
    return [name for name in names if name != level] + within


def _node(path: Path) -> dict[str, Any]:
    """The description of an array or group, in the form of Zarr 3."""

    def load(name: str) -> Any:
        try:
            return json.loads((path / name).read_bytes()) if (path / name).is_file() else {}
        except ValueError as error:
            raise ValueError(f"{path / name} is damaged ({error})") from error

    return {"attributes": load(".zattrs"), **load(".zarray"), **load("zarr.json")}
