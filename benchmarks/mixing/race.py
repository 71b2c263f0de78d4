"""DataMixer in the `mixing` task of the main race, against DoGE at its tuned setting."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.method import Method, Steps
from benchmarks.peers import PEERS
from benchmarks.problem import Problem, Task, Workload
from benchmarks.store import PUBLISHED, Store
from benchmarks.tasks import TASKS
from benchmarks.tasks.source_mixing import BATCH, SOURCES, cnn
from benchmarks.trial import REACHED, run_trial, warm_up
from torch_af2ba import DataMixer

MIXER = Method("mixer", "DataMixer", "benchmarks.mixing.race:mixer")
# Several times what any of the contestants needs.
_PLANNED_STEPS = 1000


def mixer(problem: Problem, task: Task, inner_lr: float, momentum: float) -> Steps:
    """The training step is the user's own, so it is the very one that DoGE was tuned to."""
    (inputs, labels, source), (trusted_inputs, trusted_labels) = problem.rows
    columns = (inputs, labels), (trusted_inputs, trusted_labels)

    # A row is its number, so that a batch is cut from the columns at once, as DoGE's are.
    def collate(rows: list[int]) -> list[Tensor]:
        is_trusted, index = rows[0] >= len(labels), torch.tensor(rows, device=labels.device)
        return [column[index - is_trusted * len(labels)] for column in columns[is_trusted]]

    def row_losses(model: nn.Module, batch: Sequence[Tensor]) -> Tensor:
        return F.cross_entropy(cnn(model(), batch[0]), batch[1], reduction="none")

    sources = {number: (source == number).nonzero()[:, 0].tolist() for number in range(SOURCES)}
    trusted = range(len(labels), len(labels) + len(trusted_labels))
    adam = torch.optim.Adam(problem.weights, inner_lr, betas=(momentum, 0.999))
    learner = DataMixer(
        problem.model, row_losses, sources, trusted, batch_size=BATCH, collate_fn=collate
    )
    while True:
        for batch in learner.loader(_PLANNED_STEPS):
            adam.zero_grad()
            row_losses(problem.model, batch).mean().backward()
            adam.step()
            learner.step()
            yield 1


def race(workload: Workload, repeats: int = 3) -> dict[str, Any]:
    """Each seed's seconds to the target, as the least of a few interleaved runs."""
    task, published = replace(TASKS["mixing"], seconds=2.0), Store(PUBLISHED)
    tuned = published.read("search/mixing")["doge-sampled"]["best"]
    step = {name: tuned[name] for name in ("inner_lr", "momentum")}
    entrants = {PEERS["doge-sampled"]: tuned, MIXER: step}
    clock = time.process_time if workload.device.type == "cpu" else time.perf_counter
    results: dict[str, Any] = {method.name: [] for method in entrants}
    for method, setting in entrants.items():
        warm_up(method, setting, task, workload)
    for seed, entry in published.read("targets/mixing").items():
        runs: dict[Method, list[Any]] = {method: [] for method in entrants}
        for method, setting in [*entrants.items()] * repeats:
            problem = task.build(workload, int(seed))
            runs[method].append(
                run_trial(method, setting, task, problem, target=entry["target"], clock=clock)
            )
        for method, outcomes in runs.items():
            best = min(outcomes, key=lambda outcome: (outcome.status != REACHED, outcome.seconds))
            results[method.name].append(best.summary())
    return results
