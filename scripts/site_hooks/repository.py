"""Make Markdown that is written for the repository work on the site.

The README and the contributors' guide lie outside docs/. They become pages, and the links to and
from them are redirected.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
PAGES = {"README.md": "overview.md", "CONTRIBUTING.md": "contributing.md"}
SOURCES = {page: source for source, page in PAGES.items()}
# Code is matched too, so that nothing inside it is taken for a link.
CODE_OR_TARGET = re.compile(r"(`+).+?\1|(?<=\]\()(?P<target>[\w./-]+)(?=[)#])", re.DOTALL)
TABLE_ROW = re.compile(r"^\|.*\|$", re.MULTILINE)
CODE_OR_FORMULA = re.compile(r"(`+|\$).+?\1")


def redirect_links(markdown: str, page: str) -> str:
    """Turn links between the repository's files into links between the site's pages."""
    folder = posixpath.dirname(SOURCES.get(page, f"docs/{page}"))

    def redirected(match: re.Match) -> str:
        if not match["target"]:
            return match[0]
        path = posixpath.normpath(posixpath.join(folder, match["target"]))
        # A site cannot list a folder, so such a link leads to the folder's first page.
        if path.startswith("docs/") and (inside := sorted((ROOT / path).glob("*.md"))):
            path += "/index.md" if (ROOT / path / "index.md").exists() else f"/{inside[0].name}"
        if path not in PAGES and not path.startswith("docs/"):
            return match[0]
        target = PAGES.get(path, path.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(page) or ".")

    return CODE_OR_TARGET.sub(redirected, markdown)


def unescape_bars(markdown: str) -> str:
    """GitHub needs a backslash before a bar in a table's code, where MkDocs would show it."""

    def cell(match: re.Match) -> str:
        return match[0].replace(r"\|", r"\vert{}" if match[1] == "$" else "|")

    return TABLE_ROW.sub(lambda row: CODE_OR_FORMULA.sub(cell, row[0]), markdown)


def on_files(files, config):
    for source, page in PAGES.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown, page, config, files):
    return unescape_bars(redirect_links(markdown, page.file.src_uri))
