"""Regenerate the figures in docs/validation.md: ``python benchmarks/run_all.py [SCRIPT ...]``, by default all.

Each table there stands between ``<!-- SCRIPT [PART] -->`` and ``<!-- end -->``. It is rewritten as its script finishes.
"""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "validation.md"
SECTION = re.compile(r"<!-- (\w+\.py[\w ]*?) -->\n.*?<!-- end -->", re.DOTALL)


def with_rows(page: str, command: str, output: str) -> str:
    """The page with the table of `command` replaced by the rows that it printed."""
    rows = [line for line in output.splitlines() if line.startswith("| ")]
    table = "\n".join([f"<!-- {command} -->", "", f"| `{command}` | Result |", "|---|---|", *rows, "", "<!-- end -->"])
    return SECTION.sub(lambda found: table if found[1] == command else found[0], page)


def main(wanted: list[str]) -> None:
    commands = SECTION.findall(PAGE.read_text(encoding="utf-8"))
    if unknown := set(wanted) - {command.split()[0] for command in commands}:
        sys.exit(f"The page has no table for {', '.join(sorted(unknown))}.")
    for command in commands:
        script, *parts = command.split()
        if not wanted or script in wanted:
            print(command, flush=True)
            done = subprocess.run(
                [sys.executable, HERE / script, *parts], stdout=subprocess.PIPE, text=True, check=True
            )
            PAGE.write_text(with_rows(PAGE.read_text(encoding="utf-8"), command, done.stdout), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
