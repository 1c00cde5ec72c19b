"""Users' YAML files, as editors save them."""

import codecs

import numpy as np
import pytest

from torchmv.cli.errors import ConfigError
from torchmv.cli.sources import packaged_conf, read_yaml

CLEAN = """\
# @package _global_
# Modèle de décroissance
model:
  _target_: own_models.Decay
  rate: 0.5
steps: 2
particles: 3
"""
CONTENT = {"model": {"_target_": "own_models.Decay", "rate": 0.5}, "steps": 2, "particles": 3}
SAME = {
    "utf-8": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "title above the header": b"# My model\n\n" + CLEAN.encode(),
    "tabs at line ends": CLEAN.replace("\n", "\t\n").encode(),
}
REFUSED = {
    "line 4: YAML does not allow a tab": CLEAN.replace("  ", "\t").encode(),
    "line 4 has a no-break space": CLEAN.replace("_: ", "_:\xa0").encode(),
    "legacy code page": (CLEAN + "coordinates: [é]").encode("cp1252"),
    "line 8: found duplicate key steps": (CLEAN + "steps: 3").encode(),
    "line 9: ": (CLEAN + "dim: [1\n").encode(),
    "space after the colon": b"rate:0.5\n",
    "binary": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
}


@pytest.mark.parametrize("data", SAME.values(), ids=SAME)
def test_same_content(tmp_path, data):
    (tmp_path / "own.yaml").write_bytes(data)
    assert read_yaml(tmp_path / "own.yaml") == (CONTENT, "_global_")


@pytest.mark.parametrize(("cause", "data"), REFUSED.items(), ids=REFUSED)
def test_refusal_names_the_file_and_the_cause(tmp_path, cause, data):
    (tmp_path / "own.yaml").write_bytes(data)
    with pytest.raises(ConfigError, match=f"own.yaml.*{cause}"):
        read_yaml(tmp_path / "own.yaml")


def test_the_command_reads_another_folder_in_the_same_way(command, project):
    file = project / "elsewhere" / "model" / "own.yaml"
    file.parent.mkdir(parents=True)
    file.write_bytes(CLEAN.replace("\n", "\r\n").encode("utf-16"))
    run = command("--config-dir elsewhere model=own scheme=euler")
    np.testing.assert_array_equal(run.particles, np.full((3, 1), 0.75**2))

    file.write_text(CLEAN.replace("  ", "\t"))
    assert "own.yaml, line 4" in command("--config-dir elsewhere model=own").error


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("0.5", "0,5"), "model.rate must be a number"),
        (CLEAN.replace("steps", "step"), "did you mean steps?"),
        (CLEAN.partition("\n")[2], "# @package _global_"),
    ],
)
def test_mistakes_in_a_file(command, project, text, cause):
    (project / "conf/model/own.yaml").write_text(text)
    assert cause in command("model=own").error


def test_an_edited_copy_of_a_built_in_option_is_not_silently_ignored(command, project):
    original = (packaged_conf() / "model/example1.yaml").read_text()
    (project / "conf/model/example1.yaml").write_text(original.replace("1.5", "2.5"))
    assert "rename" in command("model=example1").error
