"""Show links to files outside docs/ as plain text in the site, which does not hold them."""

import logging
import re
from pathlib import Path
from typing import Any

OUTSIDE_LINK = re.compile(r"(?<!!)\[(?P<text>[^\]]+)\]\((?P<target>\.\./[^)#]+)[^)]*\)")
log = logging.getLogger("mkdocs.hooks.outside_links")


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Unlink them, with a warning for each that leads nowhere in the checkout either."""
    folder = Path(page.file.abs_src_path).parent
    for link in OUTSIDE_LINK.finditer(markdown):
        if not (folder / link["target"]).exists():
            log.warning("%s links to %s, which does not exist.", page.file.src_uri, link["target"])
    return OUTSIDE_LINK.sub(r"\g<text>", markdown)
