"""The tables and the plot of the settings benchmark."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.publish import PAGES, markdown
from benchmarks.settings.rivals import SEARCHES
from benchmarks.settings.tasks import STARTS

PLOTS = PAGES.parent / "plots"
Results = dict[str, dict[str, Any]]


def _score(score: dict[str, float]) -> str:
    return f"{score['loss']:.3f} / {score['accuracy']:.3f}"


def _over(ours: dict[str, float], theirs: dict[str, float]) -> float:
    return ours["loss"] / theirs["loss"] - 1


def _against_tpe(result: dict[str, Any], start: str) -> float:
    return _over(result["learned"][start], result["searches"]["TPE"][-1])


def tables(results: Results) -> dict[str, str]:
    def table(row: Callable[[dict[str, Any]], dict[str, str]]) -> list[dict[str, str]]:
        return [
            {"Task": name + " (held back)" * result["held back"], **row(result)}
            for name, result in results.items()
        ]

    def usual(result: dict[str, Any]) -> dict[str, str]:
        start = result["starts"]["usual"]
        return {
            "Start": _score(start["plain"]),
            "Stopped and calibrated": _score(start["stopped and calibrated"]),
            **{
                name[0].upper() + name[1:]: _score(result["searches"][name][-1])
                for name in SEARCHES
            },
            "Learned": _score(result["learned"]["usual"]),
            "Its seeds": ", ".join(f"{loss:.3f}" for loss in result["learned"]["usual"]["losses"]),
        }

    def by_start(result: dict[str, Any]) -> dict[str, str]:
        return {
            start.capitalize(): f"{result['learned'][start]['loss']:.3f} "
            f"({_against_tpe(result, start):+.1%}, "
            f"{_over(result['learned'][start], result['starts'][start]['plain']):+.0%})"
            for start in STARTS
        }

    def constants(result: dict[str, Any]) -> dict[str, str]:
        learned = result["learned"]["usual"]
        return {
            "Retrained": _score(learned["retrained"]),
            "Loss over the learned run's": f"{_over(learned['retrained'], learned):+.1%}",
            "Time of learning over a plain run's": f"{learned['time']:.2f}",
        }

    def mean(start: str, held_back: bool) -> str:
        gaps = [_against_tpe(r, start) for r in results.values() if r["held back"] == held_back]
        return f"{statistics.mean(gaps):+.1%}" if gaps else "–"

    means = [
        {"Task": f"Mean against TPE, {kind}", **{s.capitalize(): mean(s, held) for s in STARTS}}
        for kind, held in (("design tasks", False), ("held back", True))
    ]
    return {
        "Usual start": markdown(table(usual)),
        "Every start": markdown(table(by_start) + means),
        "Constants and time": markdown(table(constants)),
    }


def plot(results: Results, path: Path) -> None:
    """Test loss against the plain runs that each method costs."""
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    panels = figure.subplots(2, 4).flatten()
    for axes, (name, result) in zip(panels, results.items(), strict=False):
        for search in SEARCHES:
            curve = result["searches"][search]
            runs, losses = ([point[key] for point in curve] for key in ("runs", "loss"))
            axes.step(runs, losses, where="post", label=search)
        learned = result["learned"]["usual"]
        stopped = result["starts"]["usual"]["stopped and calibrated"]["loss"]
        axes.plot(1, stopped, "s", color="gray", label="early stopping and a temperature")
        axes.plot(learned["time"], learned["loss"], "*", color="crimson", ms=14, label="learned")
        axes.axhline(learned["loss"], color="crimson", linewidth=0.6, linestyle=":")
        axes.set_title(name + " (held back)" * result["held back"], fontsize=9)
    figure.supxlabel("compute, in plain training runs", fontsize=10)
    figure.supylabel("test loss", fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=100)
