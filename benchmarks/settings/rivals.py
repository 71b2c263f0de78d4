"""What people do instead. Every choice is made on the validation rows."""

from __future__ import annotations

from typing import Any

import optuna
import torch

from benchmarks.settings.data import Splits
from benchmarks.settings.runs import CHECKS, Run, Values, logits_of, score, start_of
from benchmarks.settings.tasks import Task

SEARCHES = ("random search", "TPE", "TPE with Hyperband")
_TEMPERATURES = torch.logspace(-1, 1, 81).tolist()


def from_the_start(task: Task, splits: Splits, values: Values, seed: int) -> dict[str, Any]:
    """The plain run, and the same with early stopping and a fitted temperature."""
    run, candidates = Run(task, splits, values, seed), []
    for _ in run.stages():
        held_out, test = (logits_of(run.model, rows) for rows in splits[1:])
        # A language model's logits are many, and a sample of them fixes one number well enough.
        sample = held_out[:2000], (held_out, splits.validation[1].flatten()[:2000])
        loss, fitted = min((score(sample[0] / t, sample[1]).loss, t) for t in _TEMPERATURES)
        candidates.append((loss, score(test / fitted, splits.test)))
    return {
        "plain": score(test, splits.test)._asdict(),
        "stopped and calibrated": min(candidates)[1]._asdict(),
    }


class Searches:
    """Trials with the same settings are trained once, though each search is charged for its own."""

    def __init__(self, task: Task, splits: Splits, seed: int) -> None:
        self._task, self._splits, self._seed = task, splits, seed
        self._knobs = task.learner(splits).knobs
        self._finished: dict[str, tuple[list[float], Any]] = {}

    def run(self, name: str, trials: int) -> list[dict[str, float]]:
        """After each trial: the runs' worth of steps spent, and the test score of the best yet."""
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        kind = optuna.samplers.TPESampler if "TPE" in name else optuna.samplers.RandomSampler
        hyperband = optuna.pruners.HyperbandPruner(1, CHECKS)
        pruner = hyperband if "Hyperband" in name else optuna.pruners.NopPruner()
        # Hyperband picks a trial's bracket from the study's name.
        study = optuna.create_study(sampler=kind(seed=self._seed), pruner=pruner, study_name=name)
        study.enqueue_trial(start_of(self._task, self._splits, 0))
        spent, best, curve = 0.0, None, []
        for _ in range(trials):
            trial = study.ask()
            losses, test = self._train(trial)
            spent += len(losses) / CHECKS
            if test is None:
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
            else:
                study.tell(trial, losses[-1])
                best = min(best or (losses[-1], test), (losses[-1], test))
            if best:
                curve.append({"runs": spent, **best[1]._asdict()})
        return curve

    def _train(self, trial: optuna.Trial) -> tuple[list[float], Any]:
        """The validation losses, and the test score unless the trial was pruned."""
        values = {
            name: trial.suggest_float(name, knob.low, knob.high, log=knob.log)
            for name, knob in self._knobs.items()
        }
        known, test = self._finished.get(repr(values), ([], None))
        run, losses = Run(self._task, self._splits, values, self._seed), []
        for loss in known or (run.score(self._splits.validation).loss for _ in run.stages()):
            losses.append(loss)
            trial.report(loss, len(losses))
            if len(losses) < CHECKS and trial.should_prune():
                return losses, None
        self._finished[repr(values)] = losses, test or run.score(self._splits.test)
        return self._finished[repr(values)]
