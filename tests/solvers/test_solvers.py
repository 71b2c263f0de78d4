import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_af2ba import ACGM, LBFGS, AdaGradNorm, Status, UnboundedError, minimize
from torch_af2ba.model import Space
from torch_af2ba.model.ranks import Ranks
from torch_af2ba.solvers.curvature_memory import CurvatureMemory

SOLVERS = ["ac-gm", "adagrad-norm", "lbfgs", ACGM(1.5, L0=0.01), AdaGradNorm(20.0)]


@pytest.mark.parametrize("shift", [0.0, 100.0, 1e5])
@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_a_quadratic_is_solved_in_float32_whatever_is_added(solver, shift, device):
    curvatures, answer = torch.linspace(1, 10, 6, device=device), torch.randn(6, device=device)
    w = torch.zeros(6, device=device, requires_grad=True)
    result = minimize(
        lambda: (curvatures * (w - answer) ** 2).sum() / 2 + shift, [w], solver=solver, tol=1e-4
    )
    assert result.status is Status.CONVERGED
    assert result.steps < 1000
    torch.testing.assert_close(w.detach(), answer, atol=1e-4, rtol=0)


def test_ac_gm_survives_terms_that_cancel_inside_the_loss():
    answer, w = torch.randn(6), torch.zeros(6, requires_grad=True)
    result = minimize(lambda: ((w - answer).square().sum() + 100) - 100, [w], solver="ac-gm")
    assert result.status is Status.CONVERGED


def test_lbfgs_solves_rosenbrock():
    w = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    result = minimize(lambda: 100 * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2, [w], tol=1e-8)
    assert result.gradient_calls < 120
    assert w.tolist() == pytest.approx([1, 1])


def test_a_nan_inside_the_line_search_only_shortens_the_step():
    w = torch.tensor([0.9], requires_grad=True)
    assert minimize(lambda: (100 * w - w.log()).sum(), [w], tol=1e-3).status is Status.CONVERGED
    assert w.item() == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_a_loss_that_only_levels_off_is_not_called_unbounded(solver):
    w = torch.zeros(1, requires_grad=True)
    result = minimize(lambda: (-w).exp().log1p().sum(), [w], solver=solver, tol=0, max_steps=50)
    assert result.loss < 0.1
    with pytest.raises(UnboundedError):
        minimize(lambda: -w.sum(), [w], solver=solver, max_steps=50)


@given(st.integers(0, 1000), st.integers(1, 12), st.integers(1, 5))
def test_the_memory_is_the_bfgs_update_of_its_latest_pairs(seed, count, capacity):
    torch.manual_seed(seed)
    root, eye = torch.randn(9, 6, dtype=torch.float64), torch.eye(6, dtype=torch.float64)
    steps = torch.randn(count, 6, dtype=torch.float64)
    pairs = list(zip(steps, steps @ root.T @ root, strict=True))
    memory = CurvatureMemory(Space([steps[0]], Ranks([], [])), capacity, scale=0.3)
    for s, y in pairs:
        memory.add(torch.stack([s, y]), float(s @ y))
    expected = 0.3 * eye
    for s, y in pairs[-capacity:]:
        left = eye - s.outer(y) / (s @ y)
        expected = left @ expected @ left.T + s.outer(s) / (s @ y)
    torch.testing.assert_close(torch.stack([memory.apply(row) for row in eye]), expected)


def test_the_history_is_cut_to_its_memory_cap():
    space = Space([torch.zeros(1000)], Ranks([], []))
    solver = LBFGS(max_bytes=80_000)
    saved = solver.save(solver.init(space), space)
    assert saved["pairs"][0].nbytes == 80_000
