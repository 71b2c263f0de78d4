import json

from benchmarks.settings.command import main


def test_the_quick_run_scores_every_rival_and_every_start(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    (result,) = json.loads((tmp_path / "settings.json").read_text())["tasks"].values()
    assert len(result["searches"]) == len(result["learned"]) == 3
    plain = result["starts"]["usual"]["plain"]
    assert result["searches"]["TPE"][0] == {"runs": 1, **plain}
    assert result["learned"]["usual"]["loss"] != plain["loss"]
    assert (tmp_path / "settings.png").stat().st_size
