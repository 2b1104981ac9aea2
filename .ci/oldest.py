"""Print pip constraints that hold each requirement in pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?(>=(?P<bound>[\d.]+))?")


def main() -> None:
    project = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    for requirement in sorted({requirement for group in groups for requirement in group}):
        parts = REQUIREMENT.match(requirement)
        if parts["name"] == project["name"]:
            continue
        if not parts["bound"]:
            raise SystemExit(f"{requirement!r} has no lower bound; write it as name>=version.")
        print(f"{parts['name']}=={parts['bound']}")


if __name__ == "__main__":
    main()
