"""Print pip's constraints for the oldest versions that ``pyproject.toml`` allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for line in [*project["dependencies"], *project["optional-dependencies"]["registration"]]:
        if found := re.fullmatch(r"([\w-]+)>=([\d.]+)(,<[\d.]+)?", line):
            # The first patches of ipywidgets 7.7 work only with an ipykernel as old as Colab's.
            print(f"{found[1]}=={found[2]}{'.*' * (found[1] == 'ipywidgets')}")
