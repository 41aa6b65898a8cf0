"""Train a model, and leave it where ``load_model`` and ``deconv restore --trained`` find it."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
import yaml  # type: ignore[import-untyped, unused-ignore]

from ..errors import DivergenceError
from ..learned.models import KINDS, Model, build_model
from ..learned.recipe import GradientChoice, SolverChoice
from ..progress import Report
from ..training.camera import Camera
from ..training.checkpoint import Run
from ..training.data import Data, Examples, FolderExamples
from ..training.degradation import Blur, Noise
from ..training.loop import Trainer, evaluate, train
from ..training.losses import Loss
from ..training.own_data import OwnExamples
from ..training.processes import gather
from ..training.restorer import Restorer
from ..training.simulator import Simulator
from .base import Findings, Settings
from .configuration import CONFIGS, build, typed
from .own_parts import is_own, own_dataset, own_loss, own_model
from .training_report import report_training

# These may change when a run resumes.
_FREE = (
    *("output_dir", "resume", "device", "data.root", "data.blurred", "validation.root"),
    *("trainer.steps", "trainer.interval", "trainer.workers", "trainer.tensorboard"),
)


@dataclass
class Config(Settings):
    """See ``configs/experiment/train_prior.yaml`` and the groups in ``configs/train_prior``."""

    resume: bool
    data: dict[str, Any]
    blur: Blur
    noise: Noise
    model: dict[str, Any]
    solver: SolverChoice
    gradient: GradientChoice
    optimizer: dict[str, Any]
    trainer: Trainer
    camera: Camera | None = None
    loss: dict[str, Any] | None = None
    validation: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        for key in ("loss", "validation"):
            if (node := getattr(self, key)) is not None and not is_own(node):
                raise ValueError(f"{key} needs a _target_; got {node}")
        if not is_own(self.data):
            self.data = asdict(typed(Data, self.data, "data"))
            if self.validation is not None:
                raise ValueError("validation goes with data._target_; for a folder, set data.held_out")
        if not is_own(self.model):
            return
        if str(self.model.get("kind")) in KINDS:
            raise ValueError(
                f"model._target_ is mixed with the keys of model={self.model['kind']}; choose model=own"
            )
        for key, usual in (("solver", "admm"), ("gradient", "unrolled")):
            untouched = yaml.safe_load((CONFIGS / "train_prior" / key / f"{usual}.yaml").read_bytes())
            if asdict(getattr(self, key)) != untouched:
                raise ValueError(
                    f"the {key} keys do not reach a model._target_; give it its own, as model.KEY"
                )


def run(config: Config, report: Report | None) -> Findings:
    """Train, then score the model beside its untrained self and automatic TV on the validation examples."""
    if config.optimizer.get("_target_") == "deconv_torch.bilevel.IPiano":
        raise ValueError(
            "optimizer=ipiano searches along one fixed loss; for changing batches use soap or adam"
        )
    if config.seed < 0:
        raise ValueError(f"seed must not be negative; got {config.seed}")
    examples = _examples(config)
    with gather(config.device) as group:
        model, recipe = _model(config)
        loss = Loss() if config.loss is None else own_loss(config.loss, config.seed, group.device)
        held_out = [example.to(group.device) for example in examples.validation(config.trainer.examples)]
        untrained = evaluate(model.to(group.device), held_out)
        scaler = torch.GradScaler(group.device.type, enabled=config.trainer.precision == "float16")
        state = Run(model, recipe, build(config.optimizer, model.parameters()), scaler, _binding(config))
        folder = Path(config.output_dir)
        if config.resume:
            state.resume(folder)
        try:
            train(state, examples, loss, config.trainer, group, folder, report)
        except DivergenceError as error:
            raise DivergenceError(f"after {state.step} step(s), {error}; try a lower optimizer.lr") from error
    if group.rank:
        return Findings({}, {}, [])
    return report_training(
        held_out,
        untrained,
        evaluate(model, held_out),
        state.history,
        values=model.values() if isinstance(model, Model) else {},
        own_psf=Restorer(model).own_psf(),
        own_loss=config.loss is not None,
    )


def _examples(config: Config) -> Examples:
    simulator = Simulator(config.blur, config.noise, config.camera)
    if not is_own(config.data):
        return FolderExamples(Data(**config.data), simulator, config.seed)
    return OwnExamples(
        own_dataset(config.data),
        None if config.validation is None else own_dataset(config.validation),
        simulator,
        config.seed,
        batch_size=config.trainer.batch,
        count=config.trainer.examples,
    )


def _model(config: Config) -> tuple[torch.nn.Module, dict[str, Any]]:
    """The untrained model, and its description for ``model.json``."""
    if is_own(config.model):
        return own_model(config.model, config.seed), {"model": config.model}
    model = build_model(config.model, config.solver, config.gradient)
    return model, model.recipe


def _binding(config: Config) -> dict[str, Any]:
    """The settings, by dotted key, that a resumed run must share with its checkpoint."""
    flat: dict[str, Any] = {}
    for key, value in asdict(config).items():
        flat |= {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
    return {key: value for key, value in flat.items() if key not in _FREE}
