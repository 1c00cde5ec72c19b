"""Every entry of the gallery is complete. test_docs.py runs their code."""

import ast
import builtins
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from PIL import Image

ROOT = Path(__file__).parent.parent
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "gallery.py"))
ENTRIES, FIGURES = SCRIPT["entries"](), SCRIPT["FIGURES"]
CATALOGUE = (ROOT / "docs" / "models.md").read_text("utf-8")

each_entry = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.title)


def link(entry):
    anchor = re.sub(r"[^\w -]", "", entry.title.lower()).replace(" ", "-")
    return f"{entry.page.name}#{anchor}"


@each_entry
def test_an_entry_has_all_its_parts(entry):
    model, figure = entry.blocks("python")
    assert re.search(r"\n\n\$\$\n.+\n\$\$\n\n", entry.text)
    assert "**Known answer.**" in entry.text
    assert re.search(r"^class \w+\(mv\.\w+SDE\):", model, re.MULTILINE)
    assert "mv.models" not in model
    assert "mv.solve(" in model
    assert re.search(r"^ *assert ", model, re.MULTILINE)
    assert f'fig.savefig("{entry.name}.png")' in figure
    assert (FIGURES / f"{entry.name}.png").stat().st_size < 60_000


@each_entry
def test_an_entry_uses_no_name_of_another(entry):
    defined, used = set(dir(builtins)), set()
    for node in ast.walk(ast.parse("\n".join(entry.blocks("python")))):
        match node:
            case ast.Name(id=name, ctx=ast.Load()):
                used.add(name)
            case ast.alias():
                defined.add(node.asname or node.name)
            case ast.Name(id=name) | ast.arg(arg=name):
                defined.add(name)
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                defined.add(name)
    assert used - defined == set()


@each_entry
def test_the_command_names_a_model_whose_row_links_to_the_entry(entry):
    (command,) = entry.blocks("sh")
    model = re.match(r"torchmv model=(\w+)", command)[1]
    assert (ROOT / "conf" / "model" / f"{model}.yaml").is_file()
    assert f"(gallery/{link(entry)})<br>`{model}`" in CATALOGUE


@each_entry
def test_the_overview_has_a_thumbnail(entry):
    overview = (entry.page.parent / "index.md").read_text("utf-8")
    assert f"/{entry.name}.png)]({link(entry)})" in overview


def test_each_figure_belongs_to_one_entry():
    assert sorted(file.stem for file in FIGURES.glob("*.png")) == sorted(e.name for e in ENTRIES)


def test_the_catalogue_has_every_model_and_initial_law():
    options = [
        *(ROOT / "conf" / "model").glob("*.yaml"),
        *(ROOT / "conf" / "initial").glob("*.yaml"),
    ]
    names = {file.stem for file in options} - {
        "example2",
        "example3",
        "example4",
    }  # A range has these.
    assert [name for name in names if not re.search(f"`(initial=)?{name}`", CATALOGUE)] == []


def test_the_script_draws_a_figure(tmp_path):
    SCRIPT["main"](["consensus-optimisation", "--output", str(tmp_path)])
    (file,) = tmp_path.iterdir()
    with Image.open(file) as drawn, Image.open(FIGURES / file.name) as stored:
        assert drawn.size == stored.size
    assert plt.get_fignums() == []


def test_the_script_refuses_an_unknown_name(capsys):
    with pytest.raises(SystemExit):
        SCRIPT["main"](["viscek"])
    assert "no entry is named viscek" in capsys.readouterr().err
