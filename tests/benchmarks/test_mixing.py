import json

import pytest
import torch

from benchmarks.mixing import methods, targets
from benchmarks.mixing.command import main


def test_the_quick_run_measures_every_method_once(tmp_path, capsys):
    main(["--quick", f"--out={tmp_path}"])
    runs = json.loads((tmp_path / "quick/mixing.json").read_text())["real"]
    loss = {key.split(" | ")[1]: run["test_loss"] for key, run in runs.items()}
    assert loss.keys() == methods.METHODS.keys()
    assert max(loss["mixer"], loss["fitted"], loss["doge"]) < loss["pooling"]
    capsys.readouterr()
    main(["--quick", f"--out={tmp_path}"])
    assert capsys.readouterr().out.startswith("|  | Pooling")


def test_token_counts_recover_a_known_mixture():
    counts = 10_000 * torch.tensor([[5.0, 4, 1, 0], [0, 1, 4, 5], [1, 0, 9, 0]])
    shares = methods.shares_by_counts(counts, torch.tensor([0.6, 0.3, 0.1]) @ counts)
    assert shares.tolist() == pytest.approx([0.6, 0.3, 0.1], abs=0.01)


def test_a_third_of_the_targets_is_held_back():
    assert len({*targets.TUNING, *targets.HELD_BACK}) == 3 * len(targets.HELD_BACK) >= 12
