"""What a run has learned of its settings: a table, constants to keep, and their histories."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from os import PathLike
from typing import TYPE_CHECKING

from torch_af2ba.settings.setting import Setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The constant is the mean over this part of the run. Before it a setting is still leaving its
# start, and after it a falling learning rate lets the setting drift without effect.
_FIRST, _LAST = 0.1, 0.75


class SettingsReport:
    """The result of `BilevelOptimizer.report()`. It prints as a table.

    Settings are named after their owner's class and their attribute, as in "Dropout.p". Those that
    would share a name are numbered from 1, in the order in which they were passed.

    Attributes:
        history: For each setting, the step and the new value at the start and at each change.
        recommended: For each setting, one constant to use in a plain run of the same length. The
            last values are the end of a schedule, and are usually worse.
    """

    def __init__(self, settings: Sequence[Setting], steps: int) -> None:
        self._settings, self._steps = dict(zip(_names(settings), settings, strict=True)), steps
        self.history = {name: list(one.history) for name, one in self._settings.items()}
        self.recommended = {name: self._constant(name) for name in self.history}

    def _constant(self, name: str) -> float:
        first, last = _FIRST * self._steps, _LAST * self._steps
        points = [*self.history[name], (self._steps, 0.0)]
        spans = [
            (max(min(stop, last) - max(start, first), 0), value)
            for (start, value), (stop, _) in pairwise(points)
        ]
        if not (total := sum(length for length, _ in spans)):
            return self.history[name][-1][1]
        return sum(length * value for length, value in spans) / total

    def __repr__(self) -> str:
        width = max(map(len, ["setting", *self.history]))
        lines = [f"{'setting':<{width}}  {'start':>9}  {'last':>9}  {'recommended':>11}"]
        for name, history in self.history.items():
            start, last, constant = history[0][1], history[-1][1], self.recommended[name]
            lines.append(f"{name:<{width}}  {start:>9.3g}  {last:>9.3g}  {constant:>11.3g}")
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw each setting against the step, and save the figure if a path is given."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 0.6 + 1.3 * len(self.history)), layout="constrained")
        panels = figure.subplots(len(self.history), sharex=True, squeeze=False)[:, 0]
        for axes, (name, history) in zip(panels, self.history.items(), strict=True):
            setting = self._settings[name]
            steps, values = zip(*history, (self._steps, history[-1][1]), strict=True)
            axes.step(steps, [max(value, setting.low) for value in values], where="post")
            axes.axhline(self.recommended[name], color="gray", linestyle="--")
            axes.set_yscale("log" if setting.log else "linear")
            # A name may be the user's, in which a dollar must not start mathematics.
            axes.set_title(name, loc="left", fontsize=10, parse_math=False)
        panels[-1].set_xlabel("step (dashed: the recommended constant)")
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure


def _names(settings: Sequence[Setting]) -> list[str]:
    labels = [setting.label for setting in settings]
    counts = Counter(labels)
    return [
        f"{label} {labels[: place + 1].count(label)}" if counts[label] > 1 else label
        for place, label in enumerate(labels)
    ]
