"""Run the Python blocks of README.md and docs/*.md, and the scripts in examples/.

Each page or script gets its own process and temporary folder, which holds what
``sktensorcart demo`` writes, at its top and in demo/. A page's blocks share one namespace. A block
is left out if the line before it is ``<!-- not run: REASON -->``.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SKTENSORCART_DATA") or CHECKOUT.parent / "shared" / "data").resolve()
MEASURED_DATA = {"mannheim.py": DATA / "mannheim.npz", "powder.py": DATA / "powder"}
IMAGES = CHECKOUT / "docs" / "images"
TIME_LIMIT = 1200  # seconds for one page or script

BLOCK = re.compile(
    r"(?P<marker><!-- not run: .+ -->\s*?)?"
    r"^ *(?P<fence>`{3,}) *py(thon)?\b.*\n(?P<code>(.*\n)*?) *(?P=fence) *$",
    re.MULTILINE,
)
# Compiled under the page's name, so that a traceback quotes the page.
RUN_INPUT = (
    "import sys; exec(compile(sys.stdin.read(), sys.argv[1], 'exec'), {'__name__': __name__})"
)


def page_code(markdown: str) -> str:
    """Join a page's Python blocks, keeping each line at its number in the page."""
    code = ""
    for block in BLOCK.finditer(markdown):
        if not block["marker"]:
            code += "\n" * (markdown.count("\n", 0, block.start("code")) - code.count("\n"))
            code += textwrap.dedent(block["code"])
    return code


def run_python(arguments: list[str | Path], folder: Path, code: str = "") -> bool:
    """Tell whether Python succeeds in `folder`, and print its output if it does not."""
    try:
        result = subprocess.run(
            [sys.executable, "-X", "utf8", *arguments],
            input=code,
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "Agg"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            timeout=TIME_LIMIT,
        )
    except subprocess.TimeoutExpired:
        print(f"Stopped after {TIME_LIMIT} s.")
        return False
    if result.returncode:
        print(result.stdout)
    return result.returncode == 0


def check(path: Path, template: Path, gallery: Path | None = None) -> str:
    """Run one page or script in a copy of `template`, and name the outcome.

    The pictures that a script draws from simulated data are copied to `gallery`.
    """
    arguments, code = [path], ""
    if path.suffix == ".md":
        arguments, code = ["-c", RUN_INPUT, path], page_code(path.read_text("utf-8"))
        if not code:
            return "no code"
    elif data := MEASURED_DATA.get(path.name):
        if not data.exists():
            return "skipped"
        arguments.append(data)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(template, folder, dirs_exist_ok=True)
        copied = {file: file.stat().st_mtime_ns for file in Path(folder).iterdir()}
        if not run_python(arguments, Path(folder), code):
            return "failed"
        if gallery and path.suffix == ".py" and path.name not in MEASURED_DATA:
            for file in Path(folder).iterdir():
                if file.suffix in (".png", ".gif") and file.stat().st_mtime_ns != copied.get(file):
                    shutil.copy(file, gallery)
    return "passed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="pages or scripts; default: all")
    parser.add_argument("--pictures", action="store_true", help="renew the gallery's pictures")
    options = parser.parse_args()
    gallery = IMAGES if options.pictures else None
    patterns = ("README.md", "docs/*.md", "examples/*.py")
    everything = [path for pattern in patterns for path in sorted(CHECKOUT.glob(pattern))]
    paths = options.paths or everything
    outcomes = []
    with tempfile.TemporaryDirectory() as template:
        if not run_python(["-m", "sktensorcart", "demo", "--out", "demo"], Path(template)):
            return 1
        shutil.copytree(Path(template, "demo"), template, dirs_exist_ok=True)
        for path in paths:
            outcomes.append(check(path.resolve(), Path(template), gallery))
            print(f"{outcomes[-1]:8} {os.path.relpath(path)}", flush=True)
    print(", ".join(f"{outcomes.count(word)} {word}" for word in ("passed", "failed", "skipped")))
    return int("failed" in outcomes)


if __name__ == "__main__":
    sys.exit(main())
