"""Build the site's gallery from examples/, typeset its equations, and mend links that leave it."""

import ast
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

CHECKOUT = Path(__file__).resolve().parents[1]
EXAMPLES = CHECKOUT / "examples"
IMAGES = CHECKOUT / "docs" / "images"

EQUATION = re.compile(r"^```math\n(?P<latex>.*?)\n```$", re.MULTILINE | re.DOTALL)
OUTSIDE_LINK = re.compile(r"(?<!!)\[(?P<text>[^\]]+)\]\((?P<target>\.\./[^)#]+)[^)]*\)")
PICTURE_NAME = re.compile(r'"([\w-]+\.(?:png|gif))"')
log = logging.getLogger("mkdocs.hooks.site")


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each example."""
    for script in sorted(EXAMPLES.glob("*.py")):
        files.append(File.generated(config, page_name(script), content=example_page(script)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Fill in what GitHub shows by itself, or cannot show at all."""
    if page.file.src_uri == "gallery.md":
        markdown = markdown.replace("<!-- gallery -->", gallery())
    markdown = OUTSIDE_LINK.sub(lambda link: inside_link(link, page.file.src_uri), markdown)
    return EQUATION.sub(typeset, markdown)


def typeset(equation: re.Match[str]) -> str:
    """Write MathML, which browsers draw with no script."""
    mathml = convert(equation["latex"], display="block")
    for command in re.findall(r"\\\w+", mathml):
        log.warning("An equation uses %s, which latex2mathml does not know.", command)
    return f'<div class="equation">{mathml}</div>'


def inside_link(link: re.Match[str], page: str) -> str:
    """Send an example to its page. The site holds no other file from outside docs/."""
    target = (CHECKOUT / "docs" / link["target"]).resolve()
    if not target.exists():
        log.warning("%s links to %s, which does not exist.", page, link["target"])
    elif target.parent == EXAMPLES:
        return f"[{link['text']}]({page_name(target)})"
    elif target.suffix == ".py":
        return f"{link['text']} in `{link['target'].removeprefix('../sktensorcart/')}`"
    return link["text"]


def page_name(script: Path) -> str:
    return f"example-{script.stem}.md"


def description(script: Path) -> str:
    return ast.get_docstring(ast.parse(script.read_text("utf-8"))) or ""


def pictures(script: Path) -> list[str]:
    """Embed the stored copies of the pictures that a script saves."""
    names = dict.fromkeys(PICTURE_NAME.findall(script.read_text("utf-8")))
    return [f"![{name}](images/{name})" for name in names if (IMAGES / name).exists()]


def example_page(script: Path) -> str:
    code = f"````python\n{script.read_text('utf-8')}````"
    return "\n\n".join([f"# examples/{script.name}", description(script), *pictures(script), code])


def gallery() -> str:
    """List the examples, those with a picture first."""
    cards = []
    for script in sorted(EXAMPLES.glob("*.py"), key=lambda path: (not pictures(path), path.name)):
        page, summary = page_name(script), description(script).partition("\n")[0]
        preview = "".join(f"[{picture}]({page})" for picture in pictures(script)[:1])
        cards.append(
            f"<div markdown>\n**[{script.name}]({page})**\n\n{summary}\n\n{preview}\n</div>"
        )
    return '<div class="gallery" markdown>\n{}\n</div>'.format("\n".join(cards))
