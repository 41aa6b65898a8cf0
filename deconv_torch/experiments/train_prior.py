"""Train a model, and leave it where ``load_model`` and ``deconv restore --trained`` find it."""

import inspect
import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
import yaml  # type: ignore[import-untyped, unused-ignore]

from ..autodiff import Truncated
from ..checks import one_of
from ..learned.files import save_model
from ..learned.models import KINDS, Model, build_model
from ..learned.recipe import GradientChoice, SolverChoice
from ..progress import Report
from ..training.camera import Camera
from ..training.data import Data, Examples, FolderExamples
from ..training.degradation import Blur, Noise
from ..training.loop import PRECISIONS, Schedule, train
from ..training.losses import Loss, validate
from ..training.own_data import OwnExamples
from ..training.processes import gather
from ..training.restorer import Restorer, evaluate
from ..training.seeds import seeded
from ..training.simulator import Simulator
from .base import Findings, require_positive
from .configuration import CONFIGS, build, locate, typed
from .training_report import report_training
from .training_run import TrainingConfig


@dataclass(kw_only=True)
class Trainer(Schedule):
    """The ``trainer`` keys.

    Attributes:
        batch: the images in a step, over all processes.
        examples: how many a validation scores.
        workers: processes that prepare batches; with 0 the training process does.
    """

    batch: int
    examples: int
    workers: int

    def __post_init__(self) -> None:
        require_positive(self, "steps", "batch", "interval", "examples", "clip", within="trainer.")
        for key, most in (("warmup", math.inf), ("workers", math.inf), ("decay", 1)):
            if not 0 <= getattr(self, key) <= most:
                raise ValueError(f"trainer.{key} must lie between 0 and {most}; got {getattr(self, key)}")
        one_of("trainer.precision", self.precision, PRECISIONS)


@dataclass
class Config(TrainingConfig):
    """See ``configs/experiment/train_prior.yaml`` and the groups in ``configs/train_prior``."""

    data: dict[str, Any]
    blur: Blur
    noise: Noise
    model: dict[str, Any]
    solver: SolverChoice
    gradient: GradientChoice
    trainer: Trainer
    camera: Camera | None = None
    loss: dict[str, Any] | None = None
    validation: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        for key in ("loss", "validation"):
            if (node := getattr(self, key)) is not None and not _is_own(node):
                raise ValueError(f"{key} needs a _target_; got {node}")
        if not _is_own(self.data):
            self.data = asdict(typed(Data, self.data, "data"))
            if self.validation is not None:
                raise ValueError("validation goes with data._target_; for a folder, set data.held_out")
        if not _is_own(self.model):
            return
        if (kind := str(self.model.get("kind"))) in KINDS:
            raise ValueError(f"model._target_ is mixed with the keys of model={kind}; choose model=own")
        for key, usual in (("solver", "admm"), ("gradient", "unrolled")):
            untouched = yaml.safe_load((CONFIGS / "train_prior" / key / f"{usual}.yaml").read_bytes())
            if asdict(getattr(self, key)) != untouched:
                raise ValueError(
                    f"the {key} keys do not reach a model._target_; give it its own, as model.KEY"
                )


def run(config: Config, report: Report | None) -> Findings:
    """Train, then score the model beside its untrained self and automatic TV on the validation examples."""
    if config.seed < 0:
        raise ValueError(f"seed must not be negative; got {config.seed}")
    examples, trainer = _examples(config), config.trainer
    with gather(config.device) as group:
        model, recipe = _model(config)
        loss = _loss(config, group.device)
        held_out = [example.to(group.device) for example in examples.validation(trainer.examples)]
        untrained = evaluate(model.to(group.device), held_out)
        state = config.start(model, trainer, partial(save_model, model, recipe=recipe))
        all_used = isinstance(model, Model) and not isinstance(model.gradient, Truncated)
        restorer = group.wrap(Restorer(model), some_unused=not all_used)
        train(
            state,
            examples.batches(range(state.step, trainer.steps), trainer.batch, trainer.workers, group),
            lambda batch: loss(restorer(batch), batch),
            trainer,
            seed=config.seed,
            report=report,
            validate=partial(validate, model, held_out, group),
            group=group,
        )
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


def _is_own(node: dict[str, Any]) -> bool:
    """Whether ``node`` names the user's code, and not one of the shipped choices."""
    return "_target_" in node


def _examples(config: Config) -> Examples:
    simulator, trainer = Simulator(config.blur, config.noise, config.camera), config.trainer
    if not _is_own(config.data):
        return FolderExamples(Data(**config.data), simulator, config.seed)
    data, held = _dataset(config.data), None if config.validation is None else _dataset(config.validation)
    return OwnExamples(data, held, simulator, config.seed, batch_size=trainer.batch, count=trainer.examples)


def _dataset(node: dict[str, Any]) -> Any:
    """A data set that is the same in every process and under every seed, even if it splits at random."""
    with seeded(0, 6):
        return build(node)


def _model(config: Config) -> tuple[torch.nn.Module, dict[str, Any]]:
    """The untrained model, and its description for ``model.json``."""
    if not _is_own(config.model):
        shipped = build_model(config.model, config.solver, config.gradient)
        return shipped, shipped.recipe
    with seeded(config.seed, 5):
        model = build(config.model)
    if not isinstance(model, torch.nn.Module):
        raise ValueError(f"model._target_ must build a torch.nn.Module; got {type(model).__name__}")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError(f"{config.model['_target_']} has no parameter that requires a gradient")
    return model, {"model": config.model}


def _loss(config: Config, device: torch.device) -> Loss:
    """A class is built from the other keys. A function is the loss itself, and takes them at each call."""
    if config.loss is None:
        return Loss()
    with seeded(config.seed, 7):
        loss = build({"_partial_": inspect.isroutine(locate(config.loss["_target_"])), **config.loss})
    if not callable(loss):
        raise ValueError(f"loss._target_ must be a function or build a callable; got {type(loss).__name__}")
    return Loss(loss.to(device) if isinstance(loss, torch.nn.Module) else loss)
