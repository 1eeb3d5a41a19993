"""Print pip constraints that pin each package that users get to the oldest release allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["dask"]:
    found = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if not found:
        raise SystemExit(f"{requirement} has no floor. Give it one with >=.")
    print(f"{found[1]}=={found[2]}")
