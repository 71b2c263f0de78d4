import re
import tomllib

from packaging.requirements import Requirement
from packaging.version import Version

from tests import launch


def test_make_test_oldest_installs_the_lower_bounds():
    project = tomllib.loads((launch.ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    pinned = dict(re.findall(r"([\w-]+)==([\w.]+)", (launch.ROOT / "Makefile").read_text()))
    for line in (*project["dependencies"], *extras["transformers"], *extras["frameworks"]):
        wanted = Requirement(line)
        (bound,) = (one.version for one in wanted.specifier if one.operator == ">=")
        assert Version(Version(pinned[wanted.name]).base_version) == Version(bound)
