"""The site's reference is complete, and its hooks do their work. CI builds the site itself."""

import re
import runpy
from pathlib import Path

import pytest

import torchmv as mv
from torchmv.experiments import initial

ROOT = Path(__file__).parents[1]


def hook(name, *packages):
    for package in packages:
        pytest.importorskip(package, reason="This needs the docs extra.")
    return runpy.run_path(str(ROOT / "scripts" / "site_hooks" / f"{name}.py"))


def test_the_reference_has_every_public_name_once():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    entries = re.findall(r"^::: (\S+)$", text, re.MULTILINE)
    modules = (mv, mv.models, initial)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert [name for name in public - {"torchmv.models"} if entries.count(name) != 1] == []


def test_the_reference_has_every_call_of_the_measure_that_a_page_uses():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").rglob("*.md"))
    used = set(re.findall(r"\bmu\.([a-z]\w*)", pages)) & set(dir(mv.EmpiricalMeasure))
    entry = (ROOT / "docs" / "reference" / "measure.md").read_text("utf-8")
    assert used - set(re.findall(r"^ +- (\w+)$", entry, re.MULTILINE)) == set()


@pytest.mark.parametrize(
    ("source", "warning"),
    [
        (r"If $x < \sqrt{y}$, then `$HOME` is code.", None),
        ("$$\n\\begin{aligned} a &= \\frac{1}{2} \\\\ b &< 1 \\end{aligned}\n$$", None),
        (r"$\nosuchcommand x$", "cannot typeset"),
        ("$$\n\\frac{1}{2\n$$", "cannot typeset"),
        ("An open $x + y.", "belongs to no formula"),
    ],
)
def test_a_formula_is_typeset_or_fails_the_strict_build(source, warning, caplog):
    typeset = hook("mathematics", "mkdocs", "math_core", "pymdownx")["typeset"]
    content = pytest.importorskip("markdown").markdown(
        source,
        extensions=["pymdownx.arithmatex"],
        extension_configs={"pymdownx.arithmatex": {"generic": True}},
    )
    page = typeset(content, "page.md")
    if warning:
        (record,) = caplog.records
        assert record.name.startswith("mkdocs.") and warning in record.message
    else:
        assert "<math" in page and not caplog.records


@pytest.mark.parametrize(
    ("page", "written", "wanted"),
    [
        ("index.md", "[a](../CONTRIBUTING.md#style)", "[a](contributing.md#style)"),
        ("gallery/index.md", "[a](../../README.md)", "[a](../overview.md)"),
        ("gallery/index.md", "[a](../time.md#delay)", "[a](../time.md#delay)"),
        ("overview.md", "[a](docs/api.md) `f[0](docs/x)`", "[a](api.md) `f[0](docs/x)`"),
        ("overview.md", "[a](docs/gallery)", "[a](gallery/index.md)"),
    ],
)
def test_links_across_the_edge_of_docs_are_redirected(page, written, wanted):
    assert hook("repository", "mkdocs")["redirect_links"](written, page) == wanted


def test_a_docstring_gets_links_and_keeps_its_formulas():
    as_markdown = hook("docstrings", "griffe")["as_markdown"]
    written = "`Euler` has θ* and ``x[0]``.\n\n    E[y]\n\nExample:\n    >>> 2 * 3"
    wanted = "[`Euler`][path] has θ\\* and ``x[0]``.\n\n    E[y]\n\nExamples:\n    >>> 2 * 3"
    assert as_markdown(written, {"Euler": "path"}) == wanted


def test_the_folder_of_the_site_is_relative_to_the_caller(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = runpy.run_path(str(ROOT / "scripts" / "tasks.py"))["mkdocs_arguments"]
    for given in (["--site-dir", "out"], ["--site-dir=out"], ["-d", str(Path.cwd() / "out")]):
        words = arguments((*given, "--quiet"))
        assert words[:2] == ["build", "--strict"]
        assert words[-3:] == ["--site-dir", str(Path.cwd() / "out"), "--quiet"]
