"""The fused steps through Inductor's Triton code generation to PTX, on a machine with no GPU.

Fake tensors stand for a GPU's, and a data sheet for its properties. Nothing is run.
"""

import ast
import importlib.util
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.fx.experimental.proxy_tensor import make_fx

import deconv_torch as dt
from deconv_torch.backend.replay import split
from deconv_torch.backend.trees import map_tensors
from deconv_torch.core import Observation
from deconv_torch.solvers import admm, admm_adjoint

from .timing import Bench

A100 = SimpleNamespace(
    name="A100",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=40 * 2**30,
    gcnArchName="",
)


def _calls() -> dict[str, tuple]:
    """ADMM's pointwise work in a training step of the TV layer, as functions and their arguments."""
    observation = Observation(torch.rand(2, 1, 58, 58), dt.psf.gaussian(1.0, size=7)[None, None])
    solver = admm.ADMM()
    plan = solver.prepare(observation.problem(observation.total_variation(1e-3)))
    splits, update, update_back = (
        plan.spectral + plan.local,
        admm_adjoint._update_splits,
        admm_adjoint._update_splits_back,
    )
    forward = splits, plan.relaxation, *solver.start(plan)
    carry, sides, saved = update(*forward)
    backward = splits, plan.relaxation, True, saved, sides, carry
    return {"forward": (update, forward), "backward": (update_back, backward)}


def _triton_source(function, arguments) -> str:
    from torch._inductor.decomposition import select_decomp_table
    from torch._inductor.graph import GraphLowering
    from torch._inductor.virtualized import V

    def flat(*tensors):
        given = iter(tensors)
        with patch("torch.compiler.is_compiling", lambda: True):
            return split(function(*map_tensors(lambda _: next(given), arguments)))[0]

    tensors = split(arguments)[0]
    with torch._subclasses.FakeTensorMode() as mode:
        fakes = [torch.empty(x.shape, device="cuda") for x in tensors]
        graph = make_fx(torch.func.functionalize(flat), select_decomp_table())(*fakes)
    lowering = GraphLowering(graph, fakes)
    with V.set_fake_mode(mode), V.set_graph_handler(lowering), ExitStack() as stack:
        for name, value in {
            "torch.cuda.get_device_properties": A100,
            "torch.cuda.get_device_capability": (8, 0),
            "torch.cuda.current_device": 0,
            "torch._dynamo.device_interface.CudaInterface.get_device_properties": A100,
            "torch._dynamo.device_interface.CudaInterface.get_compute_capability": 80,
            "torch._inductor.scheduler.has_triton": True,
            "torch.utils._triton.triton_hash_with_backend": "",
        }.items():
            stack.enter_context(patch(name, lambda *_, value=value, **__: value))
        stack.enter_context(V.set_debug_handler(torch._inductor.debug.DebugContext()))
        stack.enter_context(torch._inductor.config.patch(compile_threads=1))
        lowering.run(*fakes)
        return lowering.codegen()[0].value


def _ptx(kernel: str, folder: str) -> str:
    import triton
    from triton.backends.compiler import GPUTarget

    signature = ast.literal_eval(re.search(r"'signature': (\{.*?\})", kernel)[1])
    name = re.search(r"def (\w+)\(", kernel)[1]
    head, body = kernel[: kernel.index("@triton_heuristics")], kernel[kernel.index("@triton.jit") :]
    (file := Path(folder, f"{name}.py")).write_text(
        head.replace("triton_helpers.set_driver_to_gpu()", "") + body
    )
    spec = importlib.util.spec_from_file_location(name, file)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    blocks = {key: 32 for key, kind in signature.items() if kind == "constexpr"}
    source = triton.compiler.ASTSource(getattr(module, name), signature, blocks)
    return triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["ptx"]


def generate(bench: Bench) -> None:
    for name, call in _calls().items():
        kernels = re.findall(r"async_compile\.triton\('\w+', '''(.*?)'''", _triton_source(*call), re.S)
        with tempfile.TemporaryDirectory() as folder:
            lines = [_ptx(kernel, folder).count("\n") for kernel in kernels]
        print(f"  ADMM's {name} pass: {len(kernels)} kernels, with {lines} lines of PTX for sm_80")
