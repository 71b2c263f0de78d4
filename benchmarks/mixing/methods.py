"""The ways to mix. Each trains a `Run` to its end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from scipy.optimize import nnls
from sklearn.linear_model import RidgeCV
from torch import Tensor
from torch.utils.data import TensorDataset

from benchmarks.mixing.targets import VOCABULARY, Target
from benchmarks.mixing.training import BATCH, Run, row_losses
from torch_af2ba import DataMixer

# DoGE moves its shares once in this many steps. The paper does so at every step of a proxy run.
_DOGE_PERIOD = 20
# Aioli's rounds, and the part of the rows that a sweep spreads evenly, as its authors set it.
_AIOLI_ROUNDS, _AIOLI_SMOOTHING = 10, 0.75
# RegMix's proxy runs, each this many times shorter than the real one.
_PROXY_RUNS, _PROXY_SHRINK = 32, 10


def sizes(target: Target) -> Tensor:
    rows = torch.tensor([float(len(source)) for source in target.sources.values()])
    return rows / rows.sum()


def pooling(run: Run) -> None:
    run.finish_on(sizes(run.target))


def equal(run: Run) -> None:
    run.finish_on(torch.ones(len(run.target.sources)))


def fitted(run: Run) -> None:
    run.finish_on(fitted_shares(run.target))


def fitted_shares(target: Target) -> Tensor:
    """The mixture that best matches the trusted rows' token counts, or else their mean features."""
    sets = [*target.sources.values(), target.trusted]
    if target.has_tokens:
        *counts, wanted = (s.tensors[1].flatten().bincount(minlength=VOCABULARY) for s in sets)
        return shares_by_counts(torch.stack(counts), wanted)
    *means, wanted = (rows.tensors[0].mean(0) for rows in sets)
    # One more equation, with a large weight, makes the shares sum to 1.
    matrix = F.pad(torch.stack(means), (0, 1), value=100.0).T
    return torch.tensor(nnls(matrix.numpy(), F.pad(wanted, (0, 1), value=100.0).numpy())[0])


def shares_by_counts(counts: Tensor, wanted: Tensor) -> Tensor:
    """The likeliest mixture of the sources' unigram models, by expectation-maximisation."""
    models = F.normalize(counts + 100 / counts.shape[1], p=1)
    shares = torch.full((len(counts),), 1 / len(counts))
    for _ in range(200):
        shares = shares * (models @ (wanted / (shares @ models))) / wanted.sum()
    return shares


def doge(run: Run, step: float) -> None:
    """Fan et al. (arXiv:2310.15393): shares rise with their gradients' alignment with the trusted.

    The scored model learns the shares as it goes, with no proxy model and no second run.
    """
    logits, generator = sizes(run.target).log(), torch.Generator().manual_seed(run.seed)

    def gradient(rows: TensorDataset) -> Tensor:
        loss = run.loss(rows[torch.randint(len(rows), (BATCH,), generator=generator)])
        parts = torch.autograd.grad(loss, list(run.model.parameters()))
        return F.normalize(torch.cat([part.flatten() for part in parts]), dim=0)

    while run.done < run.steps:
        run.step_on(logits.softmax(0))
        if run.done % _DOGE_PERIOD == 0:
            trusted = gradient(run.target.trusted)
            cosines = [gradient(rows) @ trusted for rows in run.target.sources.values()]
            logits += step * torch.stack(cosines).cpu()


def aioli(run: Run, step: float) -> None:
    """Chen et al. (arXiv:2411.05735): fit each source's effect to short stretches of training.

    A round starts with a step on a smoothed one-hot mixture of each source, in random order, and
    notes each fall of the trusted loss. The normalised effects move the shares for the rest of it.
    """
    logits, generator = sizes(run.target).log(), torch.Generator().manual_seed(run.seed)
    count = len(logits)
    sweeps = (1 - _AIOLI_SMOOTHING) * torch.eye(count) + _AIOLI_SMOOTHING / count
    for number in range(1, _AIOLI_ROUNDS + 1):
        falls, loss = torch.zeros(count), run.score(run.target.trusted)
        for source in torch.randperm(count, generator=generator).tolist():
            run.step_on(sweeps[source])
            before, loss = loss, run.score(run.target.trusted)
            falls[source] = before - loss
        effects = torch.linalg.solve(sweeps, falls)
        logits += step * F.normalize(effects - effects.mean(), p=torch.inf, dim=0)
        while run.done < run.steps * number // _AIOLI_ROUNDS:
            run.step_on(logits.softmax(0))


def regmix(run: Run) -> None:
    """Liu et al. (arXiv:2407.01492): regress short runs' trusted losses on their random shares.

    The real run takes the mean of the hundredth of many more mixtures that is predicted best.
    """
    target = run.target

    def mixtures(count: int) -> Tensor:
        spread = len(target.sources) * torch.empty(count, 1).uniform_(0.1, 2.0)
        return torch.distributions.Dirichlet(spread * sizes(target)).sample()

    with torch.random.fork_rng():
        tried, candidates, losses = mixtures(_PROXY_RUNS), mixtures(10_000), []
        for shares in tried:
            proxy = Run(target, run.seed, run.device, steps=run.steps // _PROXY_SHRINK)
            proxy.finish_on(shares)
            losses.append(proxy.score(target.trusted))
    # The square roots let a source's returns diminish, which the paper leaves to boosted trees.
    model = RidgeCV(alphas=[1e-3, 1e-2, 0.1, 1.0]).fit(tried.sqrt().numpy(), losses)
    best = torch.tensor(model.predict(candidates.sqrt().numpy())).argsort()[:100]
    run.finish_on(candidates[best].mean(0))


def mixer(run: Run, **options: Any) -> DataMixer:
    target = run.target
    learner = DataMixer(
        run.model,
        row_losses,
        target.sources,
        target.trusted,
        batch_size=BATCH,
        optimizer=run.optimizer,
        seed=run.seed,
        **options,
    )
    for batch in learner.loader(run.steps):
        run.step(batch)
        learner.step()
    return learner


METHODS: dict[str, Callable[..., object]] = {
    method.__name__: method for method in (pooling, equal, fitted, doge, aioli, regmix, mixer)
}
# The rivals that have a step size, and the values that are tried on the tuning targets.
STEPS = {"doge": (0.3, 1.0, 3.0, 10.0, 30.0), "aioli": (0.1, 0.3, 1.0, 3.0)}
