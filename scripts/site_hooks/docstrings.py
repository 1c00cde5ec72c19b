"""Turn the docstrings, which are written for `help`, into Markdown for the reference."""

import re

import griffe

PUBLIC_MODULES = ("experiments.initial", "models")
# Outside code, these signs are mathematics and never Markdown.
CODE_OR_SIGN = re.compile(r"``.+?``|`(?P<name>[^`]+)`|(?P<sign>[*\[\]]|(?<!\w)_)", re.DOTALL)


def as_markdown(docstring: str, targets: dict[str, str]) -> str:
    """Link the names in single backticks to their ``targets``, and protect the formulas."""

    def inline(match: re.Match) -> str:
        if match["sign"]:
            return "\\" + match["sign"]
        return f"[{match[0]}][{targets[match['name']]}]" if match["name"] in targets else match[0]

    def paragraph(text: str) -> str:
        if text.startswith("    "):
            return text
        return CODE_OR_SIGN.sub(inline, text)

    prose, *example = re.split(r"^Example:$", docstring, maxsplit=1, flags=re.MULTILINE)
    # Markdown needs a blank line before a list.
    prose = re.sub(r"^([^-\s].*)\n(?=- )", r"\1\n\n", prose, flags=re.MULTILINE)
    # Griffe highlights a doctest only under the plural heading.
    return "Examples:".join(["\n\n".join(map(paragraph, prose.split("\n\n"))), *example])


class PlainDocstrings(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **kwargs: object) -> None:
        targets = {
            str(name): f"{module.path}.{name}"
            for module in (*(pkg[path] for path in PUBLIC_MODULES), pkg)
            for name in module.exports
            if not module[str(name)].is_module
        }
        self.convert(pkg, targets)

    def convert(self, parent: griffe.Object, targets: dict[str, str]) -> None:
        for member in list(parent.members.values()):
            if member.is_alias:
                continue
            # Private arguments and a dataclass's private fields stay out of the signatures.
            if parent.is_class and member.is_attribute and re.match("_[a-z]", member.name):
                parent.del_member(member.name)
            if member.is_function:
                public = (p for p in member.parameters if not p.name.startswith("_"))
                member.parameters = griffe.Parameters(*public)
            if member.docstring:
                # A name may be the object's own or an argument's, and then it is no link.
                own = {member.name, *(p.name for p in getattr(member, "parameters", ()))}
                others = {name: path for name, path in targets.items() if name not in own}
                member.docstring.value = as_markdown(member.docstring.value, others)
            self.convert(member, targets)
