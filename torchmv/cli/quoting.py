"""Quote the names that Hydra itself reads, before it takes 007 for a number or refuses José."""

import re
import shlex
import sys
from collections.abc import Iterator, Sequence

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchmv.cli.launch import GROUPS

_HYDRA_NAMES = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir", "hydra.job.name")
_FOLDER_KEYS = ("resume", "hydra.run.dir", "hydra.sweep.dir")
_NOT_TEXT = re.compile(r"[+-]?(\.?\d[\d_.]*(e[+-]?\d+)?|inf|nan)|true|false", re.IGNORECASE)
_NULL = "tag:yaml.org,2002:null"


def with_quoted_names(arguments: Sequence[str]) -> list[str]:
    """The command line with quotes around each folder or option that looks like a number."""

    def quoted(argument: str) -> str:
        key, equals, values = argument.partition("=")
        if key.lstrip("+") in _FOLDER_KEYS and equals and not _is_readable(argument):
            return f"{key}={hydra_quoted(values)}"
        if not equals or key.lstrip("+") not in (*_HYDRA_NAMES, *GROUPS) or set(values) & {*"'\"("}:
            return argument
        names = (f"'{each}'" if _NOT_TEXT.fullmatch(each) else each for each in values.split(","))
        return f"{key}={','.join(names)}"

    return list(map(quoted, arguments))


def hydra_quoted(text: str) -> str:
    """`text` as the value of an override."""
    return QuotedString(text, Quote.single).with_quotes()


def as_argument(key: str, text: str) -> str:
    """An override as a user must type it, quoted for Hydra and then for this platform's shells."""
    if re.fullmatch(r"[\w./:-]+", text, re.ASCII) and text not in ("null", "auto"):
        return f"{key}={text}"
    override = f"{key}={hydra_quoted(text)}"
    if sys.platform == "win32" or not set(text) & set('"$`!\\'):
        return f'"{override}"'
    return shlex.quote(override)


def _is_readable(override: str) -> bool:
    """Whether Hydra reads one value from `override`."""
    try:
        return not OverridesParser.create().parse_override(override).is_sweep_override()
    except HydraException:
        return False


def with_quoted_yaml_names(content: str, root: yaml.Node | None) -> str:
    """A file with quotes around its folders, its chosen options and its observables' names."""
    places = {
        (node.start_mark.index, node.end_mark.index)
        for path, node, is_key in scalars(root)
        if node.tag != _NULL
        and (
            path == ("observables",) and node.value != "<<"
            if is_key
            else ".".join(path) in _HYDRA_NAMES or path[:1] == ("defaults",)
        )
        and content[node.start_mark.index : node.end_mark.index] == node.value
        and "'" not in node.value
    }
    for start, end in sorted(places, reverse=True):
        content = f"{content[:start]}'{content[start:end]}'{content[end:]}"
    return content


def scalars(
    node: yaml.Node | None, path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], yaml.ScalarNode, bool]]:
    """(path, node, whether it is a key) for each scalar without quotes. A key has its parent's."""
    if len(path) > 32:  # an alias can refer to itself
        return
    if isinstance(node, yaml.ScalarNode) and node.style is None:
        yield path, node, False
    elif isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            yield from scalars(item, (*path, str(index)))
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.style is None:
                    yield path, key, True
                yield from scalars(value, (*path, key.value))
