"""Rerun the benchmarks, and rewrite their figures in README.md and docs/.

Comments in those pages are the only list of what to run:

  <!-- table NAME 2: script.py DATA/file.npz --seeds 40 -->

  the second table that the script prints

  <!-- end -->

  Prose quotes <!-- cell NAME 2; ROW; COLUMN -->one cell of that table<!-- end -->.

  <!-- reread NAME -->

NAME stands for one command, which runs once for all its markers. DATA is the folder of measured
data. ROW is a row's first cell, or as many of its cells as tell it from the others, parted by
semicolons. A cell's table need not be shown. Do not start a line with a cell: Markdown would end
the paragraph there.

When figures change, each section with a marker of that NAME is listed, so that its prose can be
checked. `reread` does only that, for a section that puts the figures into words.
"""

import argparse
import difflib
import os
import re
import shlex
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path
from time import monotonic

CHECKOUT = Path(__file__).resolve().parents[1]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

MARKER = re.compile(r"<!-- (?:table|cell|reread) (?P<name>\w+)")
TABLE = re.compile(
    r"^(?P<start><!-- table (?P<name>\w+) (?P<number>[1-9]\d*): (?P<command>\S.*) -->)\n"
    r"(?P<body>(?:\|.*\n|\n)*)<!-- end -->",
    re.MULTILINE,
)
CELL = re.compile(
    r"(?P<start><!-- cell (?P<name>\w+) (?P<number>[1-9]\d*); (?P<address>[^>\n]+) -->)"
    r"(?P<body>[^<|\n]*)<!-- end -->"
)
REREAD = re.compile(r"<!-- reread (?P<name>\w+) -->")
PRINTED_TABLE = re.compile(r"^\|.*\n\|[-:| ]+\n(?:\|.*\n)+", re.MULTILINE)


class RefreshError(Exception):
    """Why figures cannot be renewed."""


def read_pages(root: Path) -> dict[str, str]:
    paths = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    return {path.relative_to(root).as_posix(): path.read_text("utf-8") for path in paths}


def find_commands(pages: dict[str, str]) -> dict[str, str]:
    """Return each name's command. Refuse a marker that would never be renewed."""
    commands: dict[str, str] = {}
    places: dict[str, str] = {}
    for page, text in pages.items():
        for marker in MARKER.finditer(text):
            name, start = marker["name"], marker.start()
            line = text.count("\n", 0, start) + 1
            places[name] = place = f"{page}:{line}"
            if table := TABLE.match(text, start):
                if commands.setdefault(name, table["command"]) != table["command"]:
                    raise RefreshError(f"{place}: {name} already stands for '{commands[name]}'")
            elif not (CELL.match(text, start) or REREAD.match(text, start)):
                raise RefreshError(f"{place}: a marker is malformed or unclosed; see --help")
    for name, place in places.items():
        if name not in commands:
            raise RefreshError(f"{place}: no table is named {name}")
    return commands


def run(command: str, root: Path, data: Path | None) -> str:
    """Return what a script prints, with this checkout's package and one BLAS thread."""
    script, *arguments = shlex.split(command)
    for index, argument in enumerate(arguments):
        first, _, rest = argument.partition("/")
        if first == "DATA":
            if data is None:
                raise RefreshError("it needs measured data: give --data or set SKTENSORCART_DATA")
            if not (data / rest).exists():
                raise RefreshError(f"there is no {data / rest}")
            arguments[index] = str((data / rest).resolve())
    path = os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))
    result = subprocess.run(
        [sys.executable, root / "benchmarks" / script, *arguments],
        env=os.environ | ONE_THREAD | {"PYTHONPATH": path, "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
    )
    if result.returncode:
        raise RefreshError(f"{script} ended with status {result.returncode}\n{result.stdout}")
    return result.stdout


def find_cell(table: str, address: str) -> str:
    headings, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.strip().splitlines()
    )
    *label, column = address.split("; ")
    rows = [row for row in rows if row[: len(label)] == label and len(row) == len(headings)]
    if len(rows) != 1 or column not in headings or not rows[0][headings.index(column)]:
        raise RefreshError(f"'{address}' is not one filled cell of\n{table}")
    return rows[0][headings.index(column)]


def rewrite(text: str, name: str, output: str) -> str:
    """Return a page with the tables and cells of `name` taken from its script's output."""
    tables = PRINTED_TABLE.findall(output + "\n")

    def renewed(marker: re.Match[str]) -> str:
        if marker["name"] != name:
            return marker[0]
        if int(marker["number"]) > len(tables):
            raise RefreshError(f"it printed no table {marker['number']}\n{output}")
        table = tables[int(marker["number"]) - 1]
        if re.search(r"\bnan\b", table):
            raise RefreshError(f"a figure is missing from\n{table}")
        body = f"\n\n{table}\n" if marker.re is TABLE else find_cell(table, marker["address"])
        return f"{marker['start']}{body}<!-- end -->"

    return CELL.sub(renewed, TABLE.sub(renewed, text))


def sections(pages: dict[str, str], name: str) -> list[str]:
    """Return the page and heading of each section with a marker of `name`."""
    return [
        f"{page}: {section.splitlines()[0].lstrip('# ')}"
        for page, text in pages.items()
        for section in re.split(r"\n(?=#+ )", text)
        if name in MARKER.findall(section)
    ]


def apply(name: str, output: str, root: Path, check: bool) -> bool:
    """Show what differs and, unless `check`, write all of it or none. Tell whether anything did."""
    old = read_pages(root)  # only now, since they may have been edited while the script ran
    new = {page: rewrite(text, name, output) for page, text in old.items()}
    for page, text in new.items():
        if text != old[page]:
            if not check:
                (root / page).write_text(text, "utf-8", newline="\n")
            lines = old[page].splitlines(), text.splitlines()
            print(*difflib.unified_diff(*lines, page, page, n=0, lineterm=""), sep="\n")
    return new != old


def main(argv: list[str] | None = None, root: Path = CHECKOUT) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="or a pattern; default: all")
    parser.add_argument("--list", action="store_true", help="only show the names and commands")
    parser.add_argument("--check", action="store_true", help="write nothing; fail if any differ")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("SKTENSORCART_DATA") or None,
        metavar="FOLDER",
        help="the measured data; default: $SKTENSORCART_DATA",
    )
    options = parser.parse_args(argv)
    try:
        commands = find_commands(read_pages(root))
    except RefreshError as error:
        parser.error(str(error))
    chosen: dict[str, str] = {}
    for pattern in options.names or ["*"]:
        matches = {name: each for name, each in commands.items() if fnmatchcase(name, pattern)}
        if not matches:
            parser.error(f"no table is named {pattern}; choose from {', '.join(commands)}")
        chosen |= matches

    changed, failed = [], []
    for name, command in chosen.items():
        print(f"{name}: {command}", flush=True)
        if options.list:
            continue
        start = monotonic()
        try:
            differs = apply(name, run(command, root, options.data), root, options.check)
        except RefreshError as error:
            print(f"{name} failed: {error}", file=sys.stderr)
            failed.append(name)
        else:
            print(f"{name} {'differs' if differs else 'is the same'} ({monotonic() - start:.0f} s)")
            changed += [name] * differs
    if changed:
        pages = read_pages(root)
        places = dict.fromkeys(place for name in changed for place in sections(pages, name))
        print("Reread the prose of:", *places, sep="\n  ", flush=True)
    if failed:
        print(f"Failed, and left as they were: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed or (options.check and changed)))


if __name__ == "__main__":
    sys.exit(main())
