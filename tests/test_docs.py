"""Every Python example in the README and in docs/ runs, and every link there leads somewhere."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import torchmv as mv

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace, dtype = {"__name__": "example"}, torch.get_default_dtype()
    try:
        with torch.random.fork_rng(), warnings.catch_warnings():
            if page.parent.name == "gallery":
                warnings.simplefilter("error", UserWarning)
                warnings.simplefilter("error", RuntimeWarning)
            for example in examples(page):
                exec(compile(example, name(page), "exec"), namespace)
    finally:
        torch.set_default_dtype(dtype)
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [public for public in mv.__all__ if f"`mv.{public}" not in reference] == []
