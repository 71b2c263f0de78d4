import json

import pytest

from tests import launch


def quick(name, folder, *more):
    flags = "--quick", "--json", "--device=cpu", f"--out={folder / 'plot.png'}"
    results = json.loads(launch.output_of(f"recipes/{name}.py", *flags, *more, cwd=folder))
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    return results["baseline"], results["rival"], results["learned"]


@pytest.mark.parametrize("method", ["default", "a2f2ba"])
def test_hyper_cleaning(method, tmp_path):
    baseline, rival, learned = quick("hyper_cleaning", tmp_path, f"--method={method}")
    assert max(learned["test_loss"], rival["test_loss"]) < baseline["test_loss"] / 2
    assert min(learned["precision"], learned["recall"]) > 0.85


def test_noisy_labels(tmp_path):
    baseline, rival, learned = quick("noisy_labels", tmp_path)
    assert learned["accuracy"] > rival["accuracy"] + 0.02 > baseline["accuracy"] + 0.1
    assert learned["test_loss"] < baseline["test_loss"] / 2
