from importlib import import_module

import pytest

from benchmarks import gpu
from benchmarks.__main__ import COMMANDS, main


@pytest.mark.parametrize("name", COMMANDS)
def test_every_subcommand_has_flags_of_its_own(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    printed = capsys.readouterr().out
    assert f"python -m benchmarks {name}" in printed and "--quick" in printed


def test_the_gpu_report_holds_each_part_or_its_failure(tmp_path, monkeypatch):
    def run(flags):
        print(flags)
        return 1 / ("--recipes" not in flags)

    for _, module, _ in gpu._RUNS:
        monkeypatch.setattr(import_module(f"benchmarks.{module}"), "main", run)
    main(["gpu", "--device=cpu", "--quick", f"--out={tmp_path}"])
    report = (tmp_path / "report.md").read_text()
    assert report.count("'--device=cpu'") == 4 and report.count("ZeroDivisionError") == 1
