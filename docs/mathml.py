"""This Markdown extension renders the maths when the site is built, so that it reads offline."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class _Renderer(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_rendered, text)


def _rendered(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Renderer(md), "mathml", 0)
