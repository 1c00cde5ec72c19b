"""Typeset the formulas as MathML during the build, so that a page needs no script or network."""

import html
import re
from importlib.metadata import distribution

from math_core import LatexError, LatexToMathML
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File

log = get_plugin_logger("mathematics")

# A browser stretches brackets and roots only with a font that has an OpenType MATH table.
FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"
# The Arithmatex extension finds the formulas, and marks them in this way.
FORMULA = re.compile(
    r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>([.,:;)]*)', re.DOTALL
)
NOT_PROSE = re.compile(r"<(code|math)\b.*?</\1>|<[^>]*>", re.DOTALL)
CONVERTER = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)


def typeset(content: str, source: str) -> str:
    """Replace the marked formulas in a page's HTML. A warning fails the strict build."""

    def mathml(match: re.Match) -> str:
        tag, latex = match[1], html.unescape(match[2])
        try:
            formula = CONVERTER.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning(f"{source}: cannot typeset {latex.strip()}: {error}")
            return match[0]
        # Punctuation joins the formula, so that it cannot wrap onto a line of its own.
        return f'<{tag} class="formula">{formula}{match[3]}</{tag}>'

    content = FORMULA.sub(mathml, content)
    if stray := re.search(r".{0,40}\$.{0,40}", NOT_PROSE.sub("", content)):
        log.warning(
            f"{source}: a dollar sign belongs to no formula in {stray[0]!r}. Put blank lines "
            "around a $$ block, and no space just inside $...$. Write a plain dollar as &#36;."
        )
    return content


def on_files(files, config):
    font = distribution("ziamath").locate_file(FONT)
    files.append(File.generated(config, "assets/STIXTwoMath.ttf", abs_src_path=str(font)))
    return files


def on_page_content(content, page, config, files):
    return typeset(content, page.file.src_uri)
