"""Where Hydra finds YAML files and how it reads them. Only this file uses Hydra's private API."""

import re
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmv.cli.errors import ConfigError, describe
from torchmv.cli.quoting import with_quoted_yaml_names
from torchmv.files.text import read_text


def packaged_conf() -> Path:
    """torchmv's own conf/: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def install_sources() -> None:
    """Make Hydra search ./conf too, and read files through `read_yaml`."""
    Plugins.instance().register(LaunchFolder)
    # Hydra has no public way to replace its reader, which also serves --config-dir.
    SourcesRegistry.instance().types["file"] = FileConfigSource


class LaunchFolder(SearchPathPlugin):
    """Adds the user's own groups, in conf/ under the folder where the command starts."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if all(entry.path != str(packaged_conf()) for entry in search_path.get_path()):
            search_path.append("torchmv", f"file://{packaged_conf()}")  # after --config-path
        if Path("conf").is_dir():
            search_path.append("launch-folder", f"file://{Path('conf').resolve()}")


class FileConfigSource(file_config_source.FileConfigSource):
    """Has the name of its base class, since Hydra refuses another for `file://` in a worker."""

    def load_config(self, config_path: str) -> ConfigResult:
        config, package = read_yaml(Path(self.path, self._normalize_file_name(config_path)))
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})


def read_yaml(path: Path) -> tuple[DictConfig, str | None]:
    """A file's content and its `# @package`, in any encoding that an editor saves."""
    content, guessed = yaml_text(path)
    try:
        root = yaml.compose(content, Loader=yaml.SafeLoader)
        if root is not None and not isinstance(root, yaml.MappingNode):
            raise ConfigError(f"{path} must hold 'key: value' lines, with a space after the colon")
        config = OmegaConf.create(with_quoted_yaml_names(content, root))
    except yaml.YAMLError as error:
        raise ConfigError(_syntax_error(path, content, error)) from error
    except OmegaConfBaseException as error:
        raise ConfigError(f"{path}: {describe(error)}") from error
    if guessed and not str(config).isascii():
        raise ConfigError(
            f"{path} is in a legacy code page, so its characters outside ASCII are ambiguous; "
            "save it as UTF-8"
        )
    assert isinstance(config, DictConfig)
    # Hydra itself overlooks a header that follows another comment.
    header = re.match(r"(?:[ \t]*(?:#.*|---)?\n)*?[ \t]*#\s*@package[ \t]+(\S+)", content)
    return config, header[1] if header else None


def yaml_text(path: Path) -> tuple[str, bool]:
    """A file's text without trailing blanks, and whether its encoding had to be guessed."""
    try:
        text = read_text(path)
    except (ValueError, OSError) as error:
        raise ConfigError(str(error)) from error
    return re.sub(r"[ \t]+$", "", text.content, flags=re.MULTILINE), text.guessed


def _syntax_error(path: Path, content: str, error: yaml.YAMLError) -> str:
    if not (isinstance(error, yaml.MarkedYAMLError) and error.problem_mark):
        return f"{path}: {error}"
    mark, problem = error.problem_mark, error.problem
    if content[mark.index : mark.index + 1] == "\t":
        problem = "YAML does not allow a tab here; use spaces"
    elif (hidden := content.rfind("\xa0", 0, mark.index + 1)) >= 0:
        line = content.count("\n", 0, hidden) + 1
        problem = f"{problem}; line {line} has a no-break space, which YAML takes for a letter"
    return f"{path}, line {mark.line + 1}: {problem}"
