"""Print pip's constraints for the oldest versions that ``pyproject.toml`` allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    for line in [*project["dependencies"], *extras["registration"], *extras["anatomy"]]:
        if found := re.fullmatch(r"([\w-]+)>=([\d.]+)(,<[\d.]+)?", line):
            print(f"{found[1]}=={found[2]}")
