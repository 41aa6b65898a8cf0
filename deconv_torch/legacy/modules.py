"""Where releases 0.1 and 0.2 kept their classes. A layer that ``torch.save`` pickled names those modules."""

import importlib
import sys

_HOMES = {
    "core": {
        **{name: f"autodiff.{name}" for name in ("check", "implicit", "modes")},
        **{name: f"problems.{name}" for name in ("blind", "loop", "observation", "problem", "semiblind")},
        "sensor": "problems.sensor",
        "solver": "solvers.base",
    },
    "nn": {
        name: f"layers.{name}" for name in ("base", "blind", "blur", "classical", "priors", "segmentation")
    },
}


def keep_old_modules(package: str) -> None:
    """Let the modules that ``package``, such as ``deconv_torch.nn``, once held be imported from it."""
    root, _, name = package.rpartition(".")
    for old, home in _HOMES[name].items():
        module = sys.modules[f"{package}.{old}"] = importlib.import_module(f"{root}.{home}")
        setattr(sys.modules[package], old, module)
