"""A hook for MkDocs that turns $…$ and $$…$$ into MathML, so that the manual needs no script and no network."""

import re

from latex2mathml.converter import convert

_CODE_OR_MATH = re.compile(r"```.*?```|`[^`\n]*`|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)


def _typeset(found: re.Match) -> str:
    if found[1]:
        return f'<div style="overflow-x: auto">{convert(found[1].strip(), display="block")}</div>'
    return convert(found[2]) if found[2] else found[0]


def on_page_markdown(markdown: str, **_: object) -> str:
    return _CODE_OR_MATH.sub(_typeset, markdown)
