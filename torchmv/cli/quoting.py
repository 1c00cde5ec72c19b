"""Quote the names that Hydra itself reads, before it can take 007 or 1.10 for a number."""

import re
from collections.abc import Iterator, Sequence

import yaml

from torchmv.cli.launch import GROUPS

_HYDRA_NAMES = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir", "hydra.job.name")
_NOT_TEXT = re.compile(r"[+-]?(\.?\d[\d_.]*(e[+-]?\d+)?|inf|nan)|true|false", re.IGNORECASE)
_NULL = "tag:yaml.org,2002:null"


def with_quoted_names(arguments: Sequence[str]) -> list[str]:
    """The command line with quotes around each folder or option that looks like a number."""

    def quoted(argument: str) -> str:
        key, equals, values = argument.partition("=")
        if not equals or key.lstrip("+") not in (*_HYDRA_NAMES, *GROUPS) or set(values) & {*"'\"("}:
            return argument
        names = (f"'{each}'" if _NOT_TEXT.fullmatch(each) else each for each in values.split(","))
        return f"{key}={','.join(names)}"

    return list(map(quoted, arguments))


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
