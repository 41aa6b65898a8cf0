import subprocess
import sys
from collections import namedtuple

import pytest
import torch

import deconv_torch as dt
from deconv_torch.backend import fusion
from deconv_torch.core import Status
from deconv_torch.problems.linear import cg, gmres, neumann
from deconv_torch.solvers import ADMM
from tests.scenes import CASES, small_inputs


@pytest.fixture
def problem():
    return CASES["admm"][1](*small_inputs())


def test_zero_tolerance_runs_exactly_the_iterations(problem):
    solution = ADMM()(problem, iterations=37)
    assert (solution.iterations, solution.status) == (37, Status.MAX_ITERATIONS)


def test_history_and_progress_follow_a_converging_solve(problem):
    shares = []
    solution = ADMM()(
        problem,
        iterations=500,
        tolerance=1e-6,
        monitor=lambda state: {"energy": float(problem.energy(state.x))},
        progress=shares.append,
    )
    assert solution.status is Status.CONVERGED
    assert solution.history["iteration"][-1] == solution.iterations < 500
    assert solution.history["change"][-1] <= 1e-6 < solution.history["change"][-2]
    assert solution.history["energy"][-1] < solution.history["energy"][0]
    assert shares == sorted(shares) and shares[-1] == 1


def test_a_warm_start_continues_the_solve(problem):
    halfway = ADMM()(problem, iterations=6).state
    assert torch.equal(ADMM()(problem, iterations=6, start=halfway).x, ADMM()(problem, iterations=12).x)


@pytest.mark.parametrize("factor", [float("nan"), 2.0])
def test_nan_and_unbounded_growth_raise(factor):
    State = namedtuple("State", "x")

    class Growing(dt.core.Solver):
        def start(self, plan):
            return State(plan.initial)

        def step(self, plan, state):
            return State(factor * state.x)

    problem = dt.core.Problem([], torch.ones(1, 1, 3, dtype=torch.float64))
    with pytest.raises(dt.DivergenceError, match="diverged"):
        Growing()(problem, iterations=100, tolerance=1e-3)


@pytest.mark.parametrize(
    "options", [{"iterations": 0}, {"tolerance": -1}, {"gradient": "x"}, {"compile": "x"}]
)
def test_bad_options_are_named(problem, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ADMM()(problem, **options)


@pytest.mark.parametrize("method", ["cg", "gmres", "neumann"])
def test_linear_solvers_meet_their_tolerance_for_each_item(method):
    noise = torch.randn(60, 60) / 30
    matrix = torch.eye(60) + (noise @ noise.T if method == "cg" else noise)
    b = torch.randn(3, 60) * torch.tensor([[0.0], [1e-8], [1.0]])
    options = {"iterations": 100, "tolerance": 1e-6}
    x, residual = {
        "cg": lambda: cg(lambda v: v @ matrix.T, b, lambda r: r, **options),
        "gmres": lambda: gmres(lambda v: v @ matrix.T, b, restart=4, **options),
        "neumann": lambda: neumann(lambda v: v - v @ matrix.T, b, **options),
    }[method]()
    expected = torch.linalg.solve(matrix, b.T).T
    assert residual <= 1e-6
    assert ((x - expected).norm(dim=1) <= 1e-5 * expected.norm(dim=1)).all()


def test_a_zero_right_hand_side_costs_no_product():
    def product(v):
        raise AssertionError("a product was taken")

    assert not cg(product, torch.zeros(2, 5), lambda r: r, iterations=9, tolerance=1e-6)[0].any()
    assert not gmres(product, torch.zeros(2, 5), iterations=9, tolerance=1e-6)[0].any()


def test_auto_compiles_only_large_work():
    assert fusion.decide("auto", 1024 * 1024, 100, torch.device("cpu")) is False
    assert fusion.decide("auto", 8192 * 8192, 100, torch.device("cpu")) is fusion.IF_POSSIBLE


@pytest.mark.slow
def test_without_a_compiler_auto_falls_back_and_true_says_why(tmp_path):
    script = """
import os, torch
os.environ.update(CXX="/nowhere/c++", TORCHINDUCTOR_CACHE_DIR=os.getcwd())
from deconv_torch.backend.fusion import IF_POSSIBLE, Fusion, fusable
double = fusable(lambda x: 2 * x)
print(Fusion(IF_POSSIBLE).run(double, torch.ones(2)).tolist())
Fusion(True).run(double, torch.ones(2))
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "[2.0, 2.0]" in run.stdout and "pass compile=False" in run.stderr


def test_the_library_loads_no_hydra_plotting_or_codec():
    script = "import sys, deconv_torch as dt; dt.deconvolve, dt.nn, dt.io; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"hydra", "matplotlib", "PIL", "tifffile", "imagecodecs", "astropy"} & set(loaded)
