"""The manual lists every page and public name, and the script that runs its code misses none."""

import importlib
import re
import runpy
from operator import attrgetter

import pytest

import sktensorcart
from tests.support import CHECKOUT

RUNNER = runpy.run_path(str(CHECKOUT / ".ci" / "run_docs.py"))
PAGE = """\
```python
first = 1
```

```sh
not python
```

<!-- not run: needs a receiver -->
```python
left_out = 2
```

- In a list:

    ```python
    second = first + 1
    ```
"""


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\]\(docs/([\w-]+\.md)\)", (CHECKOUT / "README.md").read_text("utf-8"))
    assert set(linked) == {page.name for page in CHECKOUT.glob("docs/*.md")}


def test_the_reference_has_every_public_name():
    reference = (CHECKOUT / "docs" / "api.md").read_text("utf-8")
    assert set(sktensorcart.__all__) <= set(re.findall(r"::: sktensorcart\.(\w+)\n", reference))


def test_a_function_that_a_page_points_to_is_in_that_file():
    pages = "".join(page.read_text("utf-8") for page in CHECKOUT.glob("docs/*.md"))
    pointers = re.findall(r"\[`([\w.]+)`\]\(\.\./(sktensorcart/[\w/]+)\.py\)", pages)
    assert pointers
    for name, path in pointers:
        module = importlib.import_module(path.replace("/", "."))
        assert attrgetter(name)(module).__module__ == module.__name__


def test_a_picture_is_kept_if_a_script_drew_it(tmp_path):
    template, gallery, script = tmp_path / "template", tmp_path / "gallery", tmp_path / "draw.py"
    template.mkdir()
    gallery.mkdir()
    for name in "redrawn.png", "untouched.png":
        (template / name).write_text("old")
    script.write_text("for name in 'new.gif', 'redrawn.png', 'a.csv': open(name, 'w').close()")
    assert RUNNER["check"](script, template, gallery) == "passed"
    assert {file.name for file in gallery.iterdir()} == {"new.gif", "redrawn.png"}


def test_unmarked_python_blocks_are_kept_at_their_lines():
    lines = enumerate(RUNNER["page_code"](PAGE).splitlines(), start=1)
    assert {number: line for number, line in lines if line} == {
        2: "first = 1",
        17: "second = first + 1",
    }


@pytest.mark.parametrize(("value", "outcome"), [(2, "passed"), (3, "failed")])
def test_a_page_passes_only_if_its_last_block_does(tmp_path, value, outcome):
    page = tmp_path / "page.md"
    page.write_text(f"{PAGE}\n```python\nassert second == {value}\n```\n")
    assert RUNNER["check"](page, tmp_path) == outcome
