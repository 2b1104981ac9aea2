"""The package keeps to the architecture in docs/contributing.md."""

import ast
import re
from collections import Counter

from tests.support import CHECKOUT

PACKAGE = CHECKOUT / "sktensorcart"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
}
OF_PYTHON = {"_replace", "_asdict", "_make", "_fields", "_getframe"}


def nodes(*kinds):
    return [
        (p, each) for p, tree in TREES.items() for each in ast.walk(tree) if type(each) in kinds
    ]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_PYTHON


def test_imports_run_down_the_documented_rows():
    page = (CHECKOUT / "docs" / "contributing.md").read_text("utf-8")
    table = page.split("| In `sktensorcart/` | Job |")[1].split("\n\n")[0]
    cells = [line.split("|")[1] for line in table.strip().splitlines()]
    rows = {name: n for n, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}

    def row(name):
        return len(cells) if name.startswith("_") else rows[name]

    upward = [
        (str(path), module)
        for path, node in nodes(ast.ImportFrom)
        if (parts := node.module.split("."))[0] == "sktensorcart" and path.name != "__main__.py"
        for module in parts[1:2] or [alias.name for alias in node.names]
        if row(module) < row(path.parts[0].removesuffix(".py"))
    ]
    assert not upward


def test_no_class_name_is_used_twice():
    counts = Counter(node.name.lstrip("_") for _, node in nodes(ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]


def test_no_module_reads_anothers_private_names():
    owned = {(path, node.name) for path, node in nodes(ast.FunctionDef)}
    owned |= {(path, getattr(node.target, "id", "")) for path, node in nodes(ast.AnnAssign)}
    attributes = [(path, node, ast.unparse(node.value)) for path, node in nodes(ast.Attribute)]
    owned |= {(path, node.attr) for path, node, owner in attributes if owner == "self"}
    read = [
        (str(path), ast.unparse(node))
        for path, node, owner in attributes
        if is_private(node.attr) and (path, node.attr) not in owned
        # Numba offers no other way to the loops in a read-only folder.
        if owner not in ("super()", "caching.CompileResultCacheImpl")
    ]
    read += [
        (str(path), alias.name)
        for path, node in nodes(ast.ImportFrom)
        for alias in node.names
        if is_private(alias.name) and not (PACKAGE / f"{alias.name}.py").exists()
    ]
    assert not read
