"""The docs' figures are rewritten from their scripts' output, and none is left unmarked."""

import re
import runpy
from types import SimpleNamespace

import pytest

from tests.support import CHECKOUT

refresh = SimpleNamespace(**runpy.run_path(str(CHECKOUT / "benchmarks" / "refresh.py")))
PAGES = refresh.read_pages(CHECKOUT)
WITHOUT_FIGURES_IN_THE_DOCS = {"refresh.py", "rules.py"}
FIGURE = re.compile(r"\d+\.\d+|[\d.,]+ ?(%|×|m|ms|s|dB|MB)")

STUB = """\
import sys
from pathlib import Path

with Path(__file__).with_name("calls").open("a") as calls:
    print(*sys.argv[1:], file=calls)
print("Some words\\n\\n| Scene | Links | Miss |\\n|---|---|---|")
print("| η 2 | flat | 7 m |\\n| η 2 | rough | 9 m |\\n")
print("| Quoted | Value |\\n|---|---|\\n| Share | 90% |\\n| Blank | |")
"""
PAGE = """\
# Page

## Misses

<!-- table stub 1: stub.py DATA/file.npz --seeds 2 -->

| Old |
|---|
| 1 m |

<!-- end -->

The share is <!-- cell stub 2; Share; Value -->5%<!-- end -->.

| By hand |
|---|
| 2 m |

## Verdict

<!-- reread stub -->

## Other

<!-- table other 2: stub.py -->
<!-- end -->
"""
README = "# Top\n\n| Miss |\n|---|\n| <!-- cell stub 1; η 2; rough; Miss -->1 m<!-- end --> |\n"
MISSES = "| Scene | Links | Miss |\n|---|---|---|\n| η 2 | flat | 7 m |\n| η 2 | rough | 9 m |\n"


@pytest.fixture
def root(tmp_path, monkeypatch):
    files = {"README.md": README, "docs/page.md": PAGE, "benchmarks/stub.py": STUB}
    for name, text in (files | {"my data/file.npz": ""}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, "utf-8")
    monkeypatch.setenv("SKTENSORCART_DATA", str(tmp_path / "my data"))
    return tmp_path


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def calls(root):
    path = root / "benchmarks" / "calls"
    return path.read_text().splitlines() if path.exists() else []


def test_one_run_renews_its_tables_and_cells_and_nothing_else(root, capsys):
    assert refresh.main(["stub"], root) == 0
    assert refresh.read_pages(root) == {
        "README.md": README.replace("1 m", "9 m"),
        "docs/page.md": PAGE.replace("| Old |\n|---|\n| 1 m |\n", MISSES).replace("5%", "90%"),
    }
    assert calls(root) == [f"{root / 'my data' / 'file.npz'} --seeds 2"]
    listed = capsys.readouterr().out.partition("Reread the prose of:\n")[2]
    assert listed == "  README.md: Top\n  docs/page.md: Misses\n  docs/page.md: Verdict\n"


def test_check_writes_nothing_and_passes_only_after_a_refresh(root, capsys):
    assert refresh.main(["--check"], root) == 1
    assert refresh.read_pages(root) == {"README.md": README, "docs/page.md": PAGE}
    assert "+| η 2 | flat | 7 m |" in capsys.readouterr().out
    assert refresh.main([], root) == 0
    assert refresh.main(["--check"], root) == 0


def test_list_runs_nothing(root, capsys):
    assert refresh.main(["--list", "o*"], root) == 0
    assert capsys.readouterr().out == "other: stub.py\n"
    assert not calls(root)


def test_a_table_is_written_before_the_next_script_starts_and_edits_meanwhile_stay(root):
    edit(root / "docs/page.md", "other 2: stub.py", "other 1: later.py")
    (root / "benchmarks/later.py").write_text(
        "from pathlib import Path\n"
        "page = Path(__file__).parents[1] / 'docs/page.md'\n"
        "assert b'7 m' in page.read_bytes()\n"
        "page.write_bytes(page.read_bytes() + b'Edited')\n"
        "print('| New |\\n|---|\\n| 3 |')\n"
    )
    assert refresh.main([], root) == 0
    assert (root / "docs/page.md").read_text("utf-8").endswith("| 3 |\n\n<!-- end -->\nEdited")


@pytest.mark.parametrize(
    ("file", "old", "new", "reason"),
    [
        ("benchmarks/stub.py", '| |")', '| |"); sys.exit(len(sys.argv) - 1)', "status 3"),
        ("benchmarks/stub.py", "7 m", "nan m", "figure is missing"),
        ("docs/page.md", "stub.py DATA", "absent.py DATA", "status 2"),
        ("docs/page.md", "file.npz", "absent.npz", "absent.npz"),
        ("docs/page.md", "table stub 1", "table stub 3", "no table 3"),
        ("docs/page.md", "Share; Value", "Absent; Value", "Absent; Value"),
        ("docs/page.md", "Share; Value", "Share; Absent", "Share; Absent"),
        ("docs/page.md", "Share; Value", "Blank; Value", "Blank; Value"),
        ("README.md", "η 2; rough; Miss", "η 2; Miss", "η 2; Miss"),
    ],
)
def test_a_failure_is_named_and_changes_none_of_its_figures(root, capsys, file, old, new, reason):
    edit(root / file, old, new)
    before = refresh.read_pages(root)
    assert refresh.main([], root) == 1
    errors = capsys.readouterr().err
    assert reason in errors
    assert errors.endswith(": stub\n")
    after = refresh.read_pages(root)
    assert after["README.md"] == before["README.md"]
    kept, _, other = after["docs/page.md"].partition("## Other")
    assert before["docs/page.md"].startswith(kept)
    assert "| Share | 90% |" in other


def test_the_data_folder_is_asked_for(root, monkeypatch, capsys):
    monkeypatch.delenv("SKTENSORCART_DATA")
    assert refresh.main(["stub"], root) == 1
    assert "--data" in capsys.readouterr().err
    assert not calls(root)
    monkeypatch.chdir(root)
    assert refresh.main(["stub", "--data", "my data"], root) == 0


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("| 1 m |\n\n<!-- end -->", "| 1 m |", "page.md:5"),
        ("| 1 m |\n", "| 1 m |\n\nProse that would be lost\n", "page.md:5"),
        ("5%<!-- end -->", "5%", "page.md:13"),
        ("table stub 1", "table stub 0", "page.md:5"),
        ("reread stub", "reread absent", "named absent"),
        ("table other", "table stub", "stub already stands"),
        ("table other", "table renamed", "named other"),
    ],
)
def test_a_bad_marker_or_name_is_refused_before_anything_runs(root, capsys, old, new, reason):
    edit(root / "docs/page.md", old, new)
    with pytest.raises(SystemExit, match="2"):
        refresh.main(["stub", "other"], root)
    assert reason in capsys.readouterr().err
    assert not calls(root)


def test_the_markers_name_every_benchmark_and_no_other_script():
    marked = {command.split()[0] for command in refresh.find_commands(PAGES).values()}
    scripts = {path.name for path in CHECKOUT.glob("benchmarks/[!_]*.py")}
    assert marked == scripts - WITHOUT_FIGURES_IN_THE_DOCS


def test_a_command_that_the_docs_quote_is_the_one_that_is_run():
    commands = refresh.find_commands(PAGES).values()
    quoted = re.findall(r"python benchmarks/([^`#\n]+)", "".join(PAGES.values()))
    for command in map(str.strip, quoted):
        if command.split()[0] not in WITHOUT_FIGURES_IN_THE_DOCS:
            # A script alone stands for all its parts.
            assert any(command in (each, each.split()[0]) for each in commands), command


def test_no_table_of_figures_is_unmarked():
    for page, text in PAGES.items():
        for table in refresh.PRINTED_TABLE.findall(refresh.TABLE.sub("", text)):
            cells = [cell for row in table.splitlines()[2:] for cell in row.split("|")[2:-1]]
            numbers = [cell for cell in cells if FIGURE.fullmatch(cell.strip())]
            assert len(numbers) <= len(cells) / 2, f"{page}:\n{table}"


def test_a_quoted_cell_agrees_with_its_table_and_does_not_start_a_line():
    text = "\n".join(PAGES.values())
    tables = {
        table.group("name", "number"): table["body"] for table in refresh.TABLE.finditer(text)
    }
    for cell in refresh.CELL.finditer(text):
        if table := tables.get(cell.group("name", "number")):
            assert cell["body"] == refresh.find_cell(table, cell["address"])
    # GitHub would end the paragraph there, and show the rest of the line unformatted.
    assert not re.findall(r"^[-*>\d. ]*<!-- cell .*", text, re.MULTILINE)
