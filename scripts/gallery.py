"""Draw the figures of docs/gallery from the code that its pages show.

    python scripts/gallery.py [NAME ...] [--output docs/figures/gallery]
    python scripts/gallery.py --first-page    # the figures of docs/index.md instead

An entry is a section of a page. Its Python blocks run in a namespace of their own, check the known
answer and save the figure. This script adds the common style, and makes the files small.
"""

import argparse
import contextlib
import re
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
FIGURES = DOCS / "figures" / "gallery"
STYLE = {
    "figure.figsize": (6.4, 3.2),
    "savefig.dpi": 150,
    "font.size": 12,
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    # These colours stay distinct for colour-blind readers.
    "axes.prop_cycle": plt.cycler(color=["#2b8cce", "#e67e22", "#009e73"]),
    "lines.linewidth": 1.8,
    "lines.markersize": 5,
    "legend.frameon": False,
    "legend.fontsize": 11,
    "legend.handlelength": 1.5,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.3,
    "legend.borderaxespad": 0.2,
    "legend.columnspacing": 1.0,
}


@dataclass(frozen=True)
class Entry:
    """One section of a page of the gallery."""

    page: Path
    title: str
    text: str

    @property
    def name(self) -> str:
        """The name of the figure that the entry shows, without its suffix."""
        shown = re.search(r"!\[[^\]]+\]\(\.\./figures/gallery/([\w-]+)\.png\)", self.text)
        if shown is None:
            raise ValueError(f"{self.title!r} in {self.page.name} shows no figure with alt text.")
        return shown[1]

    def blocks(self, language: str) -> list[str]:
        """Return the entry's code blocks in this language."""
        return re.findall(rf"^```{language}\n(.*?)^```", self.text, re.DOTALL | re.MULTILINE)


def entries() -> list[Entry]:
    """Return the entries of all pages but the overview."""
    found = []
    for page in sorted((DOCS / "gallery").glob("*.md")):
        if page.name != "index.md":
            sections = re.split(r"^## ", page.read_text("utf-8"), flags=re.MULTILINE)[1:]
            found += [Entry(page, *section.split("\n", 1)) for section in sections]
    return found


def draw(entry: Entry, output: Path) -> Path:
    """Run the entry's code, and write its figure into the folder `output`."""
    file, namespace = f"{entry.name}.png", {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.chdir(folder), plt.style.context(["default", STYLE]):
            try:
                with torch.random.fork_rng():
                    for block in entry.blocks("python"):
                        exec(compile(block, f"{entry.page.name}: {entry.title}", "exec"), namespace)
            finally:
                plt.close("all")
        with Image.open(Path(folder, file)) as image:
            small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    output.mkdir(parents=True, exist_ok=True)
    small.save(output / file, optimize=True)
    return output / file


def draw_first_page(output: Path) -> None:
    """Run the code of the manual's first page, which saves its figures into the folder `output`."""
    page, namespace = DOCS / "index.md", {"__name__": "example"}
    with contextlib.chdir(output), plt.rc_context({"savefig.dpi": 120}):
        for block in Entry(page, "", page.read_text("utf-8")).blocks("python"):
            exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")


def main(arguments: list[str] | None = None) -> None:
    known = {entry.name: entry for entry in entries()}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--output", type=Path, default=FIGURES, help="the folder of the figures")
    parser.add_argument("--first-page", action="store_true", help="draw those of docs/index.md")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"no entry is named {unknown[0]}; choose from {', '.join(known)}")
    plt.switch_backend("agg")
    if options.first_page:
        draw_first_page(FIGURES.parent if options.output == FIGURES else options.output)
        return
    for name in options.names or known:
        start = time.perf_counter()
        file = draw(known[name], options.output)
        print(f"{file}: {file.stat().st_size // 1000} kB, {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
