"""Models on disk: tensors as safetensors, the rest as JSON. Neither can name code to run."""

import copy
import functools
import json
import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from .. import io
from ..backend.layout import available
from .models import Model, build_model
from .psf_search import PSFSearch
from .recipe import GradientChoice, SolverChoice
from .sensor_network import SensorNetwork

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "weights"
SEARCH_FILE, SENSOR_FILE = "psf_search.safetensors", "sensor.safetensors"
Network = TypeVar("Network", bound=torch.nn.Module)

BEFORE_SAVING: ContextVar[Callable[[Path], None] | None] = ContextVar("before_saving", default=None)
"""Is given the path of a file of tensors that has been written whole, just before it takes that name."""


def save_model(model: torch.nn.Module, folder: Path, recipe: Mapping[str, Any] | None = None) -> None:
    """Write ``model.safetensors`` and ``model.json``, each whole or not at all. A ``Model`` has a recipe."""
    write_tensors(folder / "model.safetensors", model.state_dict())
    write_record(folder / "model.json", recipe or cast(Model, model).recipe)


def load_model(run: str | os.PathLike[str] | None = None, *, device: torch.device | str = "cpu") -> Model:
    """The model that ``deconv run experiment=train_prior`` left in the folder ``run``, or the shipped one.

    Pass it to ``deconvolve`` as ``model=``, or call it as a layer: ``model(image, psf, noise_level)``. Its
    parameters are frozen; ``model.requires_grad_()`` lets them train on.

    Args:
        run: the folder of a training run, which holds ``model.json`` and ``model.safetensors``, or either of
            those files. ``None`` loads the shipped model.
        device: where to put the model.

    Returns:
        The model, a ``torch.nn.Module`` in evaluation mode.

    Raises:
        ValueError: the folder holds no ``model.json``; its files are damaged, of another format version or
            describe a custom module; or the device is not available.
        OSError: a file cannot be read.
    """
    if run is None:
        grey, colour = (load_model(SHIPPED / name, device=device) for name in ("grey", "colour"))
        grey.colour = colour
        return grey
    folder = Path(run).expanduser()
    if folder.name in ("model.json", "model.safetensors") and folder.is_file():
        folder = folder.parent
    if not (folder / "model.json").is_file():
        raise ValueError(f"{folder}: not the folder of a training run, which holds a model.json")
    recipe, tensors = read_record(folder / "model.json"), read_tensors(folder / "model.safetensors")
    if isinstance(described := recipe.get("model"), dict) and "_target_" in described:
        raise ValueError(
            f"{folder}: holds the weights of {described['_target_']}, and a file may not name code to run; "
            "build that module, and pass safetensors.torch.load_file of model.safetensors to load_state_dict"
        )
    try:
        with torch.device("meta"):  # where no first weights are drawn, so no random generator is touched
            solver, gradient = SolverChoice(**recipe["solver"]), GradientChoice(**recipe["gradient"])
            model = build_model(recipe["model"], solver, gradient)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{folder / 'model.json'}: does not describe a model: {error}") from error
    fill(model, tensors, folder / "model.safetensors")
    return model.requires_grad_(False).eval().to(available(device))


@functools.cache
def shipped_model(device: torch.device) -> Model:
    """The model of ``method="learned"``, read once for each device."""
    with torch.inference_mode(False):  # or no later call could be differentiated
        return load_model(device=device)


_copies: WeakKeyDictionary[Model, dict[torch.device, tuple[list[Tensor], Model]]] = WeakKeyDictionary()


def on_device(model: Model, device: torch.device) -> Model:
    """``model``, or a copy of it on ``device``, which is kept for as long as the weights stay the same."""
    weights = list(model.state_dict().values())
    if (home := next(model.parameters()).device) == device:
        return model
    if torch.is_grad_enabled() and any(p.requires_grad for p in model.parameters()):
        raise ValueError(
            f"the model is on {home} and the work on {device}, so its gradients would go to a copy; "
            "use model.to(device)"
        )
    copies = _copies.setdefault(model, {})
    if device not in copies or not all(map(torch.equal, copies[device][0], weights)):
        with torch.inference_mode(False):
            copies[device] = [x.clone() for x in weights], copy.deepcopy(model).to(device)
    return copies[device][1]


@functools.cache
def shipped_search(device: torch.device) -> PSFSearch:
    """The PSF search of ``deconvolve_blind``, read once for each device."""
    return _shipped(PSFSearch, SEARCH_FILE, device)


@functools.cache
def shipped_sensor_network(device: torch.device) -> SensorNetwork:
    """The network that estimates a sensor, read once for each device."""
    return _shipped(SensorNetwork, SENSOR_FILE, device)


def _shipped(kind: type[Network], name: str, device: torch.device) -> Network:
    with torch.inference_mode(False):
        with torch.device("meta"):
            network = kind()
        fill(network, read_tensors(SHIPPED / name), SHIPPED / name)
        return network.requires_grad_(False).eval().to(device)


def fill(model: torch.nn.Module, tensors: Mapping[str, Tensor], source: Path) -> None:
    """Put ``tensors`` into ``model``, if they are finite and exactly its own."""
    ours, theirs = ({(k, v.shape) for k, v in state.items()} for state in (model.state_dict(), tensors))
    if ours != theirs:
        raise ValueError(f"{source}: does not fit the model, first at {min(ours ^ theirs)[0]}")
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{source}: holds values that are not finite")
    if any(parameter.is_meta for parameter in model.parameters()):
        model.float().to_empty(device="cpu")
    model.load_state_dict(tensors)


def write_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    """Write a safetensors file, whole or not at all."""
    # Copies, since safetensors refuses tied weights.
    content = safetensors.torch.save({k: x.detach().cpu().contiguous().clone() for k, x in tensors.items()})
    with io.atomic_write(path, overwrite=True) as temporary:
        temporary.write_bytes(content)
        if announce := BEFORE_SAVING.get():
            announce(path)


def read_tensors(path: Path) -> dict[str, Tensor]:
    """Read a safetensors file."""
    try:
        return safetensors.torch.load(path.read_bytes())
    except SafetensorError as error:
        raise ValueError(f"{path}: not a whole safetensors file ({error})") from error


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    """Write JSON with the format's version, whole or not at all."""
    with io.atomic_write(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2) + "\n")


def read_record(path: Path) -> dict[str, Any]:
    """Read what ``write_record`` wrote, and refuse any other version."""
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path}: not valid JSON: {error}") from error
    version = record.get("format_version") if isinstance(record, dict) else None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path}: this release reads format_version {FORMAT_VERSION}; the file has {version}"
        )
    return dict(record)
