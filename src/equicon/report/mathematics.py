"""A block's LaTeX as MathML for a browser, and as one line of text for a terminal."""

from __future__ import annotations

import html
import re
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

# Anything else, such as a link or a style, is dropped: a label from the data may be in an equation.
_ATTRIBUTES = {
    *("accent", "columnalign", "display", "displaystyle", "fence", "form", "largeop", "lspace"),
    *("linethickness", "mathvariant", "maxsize", "minsize", "movablelimits", "rspace"),
    *("scriptlevel", "stretchy", "width"),
}
_TOKENS = ("mi", "mn", "mo", "mtext")
_SCRIPTS = {"msub": "_", "munder": "_", "msup": "^", "mover": "^"}
_SCRIPTS |= {"msubsup": "_^", "munderover": "_^"}
_ACCENTS = {"¯": "\u0304", "―": "\u0304", "^": "\u0302", "~": "\u0303", "˙": "\u0307"}
_SPACED = set("=+−<>≤≥≈∣∈→←/×·⋅∼≠⊥")
_RELATIONS = ("=", "≥", "≤")
_OPENING = ("(", "[", "{", "|")


def clauses(latex: str) -> list[str]:
    """The parts of an equation between which a line may break: at \\quad, outside any group."""
    parts, depth, begin = [], 0, 0
    for token in re.finditer(r"\\[A-Za-z]+|\\.|[{}]", latex):
        depth += token[0] in ("{", r"\left", r"\begin")
        depth -= token[0] in ("}", r"\right", r"\end")
        if not depth and token[0] in (r"\quad", r"\qquad"):
            parts.append(latex[begin : token.start()])
            begin = token.end()
    return [part.strip() for part in (*parts, latex[begin:]) if part.strip()]


def mathml(latex: str) -> str:
    """`<math>` elements, between which a line may break. Unreadable LaTeX is shown as written."""
    tree = _parsed(latex)
    if tree is None:
        return f"<code>{html.escape(latex)}</code>"
    for row in tree.iter():
        # A prime is drawn raised already.
        if row.tag == "msup" and len(row) == 2 and not _text(row[1]).strip("′″"):
            row.tag = "mrow"
        for at, node in enumerate(row if row.tag == "mrow" else []):
            if node.text == "−" and at and row[at - 1].text in (*_RELATIONS, *_OPENING, ","):
                node.set("form", "prefix")
            # Browsers leave out the thin spaces that TeX puts around the name of a function.
            if _is_function(node):
                bracketed = at + 1 < len(row) and _text(row[at + 1]).startswith(_OPENING)
                spaced = at == 0 or _text(row[at - 1]) in (*_SPACED, *_OPENING)
                node.tag = "mo"
                node.set("lspace", "0" if spaced else "0.167em")
                node.set("rspace", "0" if bracketed else "0.167em")
    elements = []
    for nodes in _unbroken(list(tree[0])):
        elements.append(Element("math", displaystyle="true"))
        elements[-1].extend(nodes)
    return "".join(tostring(element, encoding="unicode") for element in elements)


def _unbroken(nodes: list[Element]) -> list[list[Element]]:
    """A row, cut before each relation, sum or square bracket that is not within brackets."""
    pieces: list[list[Element]] = [[]]
    depth = 0
    for node in nodes:
        follows_term = pieces[-1] and pieces[-1][-1].text not in _SPACED
        if not depth and follows_term and node.text in (*_RELATIONS, "+", "−", "["):
            pieces.append([])
            node.attrib |= {} if node.text == "[" else {"form": "infix"}
        depth += (node.text in ("(", "[", "{")) - (node.text in (")", "]", "}"))
        pieces[-1].append(node)
    return pieces


def plain_text(latex: str) -> str:
    """The equation in Unicode, with subscripts after an underscore."""
    tree = _parsed(latex)
    if tree is None:
        return latex
    text = re.sub(r" +", " ", _text(tree))
    return re.sub(r"(?<=[(\[]) | (?=[)\],])", "", text).strip()


def _parsed(latex: str) -> Element | None:
    try:
        tree: Element = convert_to_element(latex, display="block")
    except Exception:  # The converter's exceptions have no base of their own.
        return None
    for node in tree.iter():
        node.text = node.text and html.unescape(node.text)
        node.attrib = {name: value for name, value in node.attrib.items() if name in _ATTRIBUTES}
        if node.text in ("′", "″"):
            node.tag, node.attrib = "mo", {"lspace": "0", "rspace": "0"}
        if node.text == "/":
            node.attrib |= {"lspace": "0.1em", "rspace": "0.1em", "stretchy": "false"}
    return tree


def _is_function(node: Element) -> bool:
    return node.tag in ("mi", "mo") and len(node.text or "") > 1 and (node.text or "").isalpha()


def _text(node: Element) -> str:
    if node.tag in _TOKENS:
        return (node.text or "").replace("\xa0", " ")
    parts = [_text(child) for child in node]
    if node.tag == "mover" and parts[-1] in _ACCENTS:
        return parts[0] + _ACCENTS[parts[-1]]
    if node.tag == "munder" and parts[-1] == "―":
        return parts[0] + "\u0332"
    if node.tag in _SCRIPTS and parts:
        scripts = zip(_SCRIPTS[node.tag], parts[1:], strict=False)
        return parts[0] + "".join(_script(mark, part) for mark, part in scripts)
    if node.tag == "mfrac":
        return " / ".join(map(_grouped, node, parts))
    if node.tag == "msqrt":
        return "√" + _grouped(node, "".join(parts))
    if node.tag in ("mtable", "mtr"):
        return ("; " if node.tag == "mtable" else " ").join(parts)
    return " " if node.tag == "mspace" else _row(list(node), parts)


def _row(nodes: list[Element], parts: list[str]) -> str:
    text = ""
    for at, (node, part) in enumerate(zip(nodes, parts, strict=True)):
        before = nodes[at - 1] if at else None
        unary = before is None or parts[at - 1] in (*_SPACED, *_OPENING, ",")
        ends = at + 1 == len(nodes) or parts[at + 1] in (*_RELATIONS, "+", "−", ",", ")", "]")
        if node.tag == "mfrac" and not (ends and unary and (not at or parts[at - 1] != "/")):
            part = f"({part})"
        if part in _SPACED and not unary:
            part = f" {part} "
        elif before is not None and (
            parts[at - 1] in (",", ";")
            or (not unary and (_is_word(node) or _is_word(before)) and part[:1] not in "([])|")
            or (parts[at - 1].startswith(("∑", "∏", "∫")))
        ):
            part = f" {part}"
        text += part
    return text


def _is_word(node: Element) -> bool:
    return node.tag not in _TOKENS or _is_function(node)


def _script(mark: str, text: str) -> str:
    text = text.replace(" ", "")
    if not text.strip("′"):
        return text
    simple = len(text) == 1 or (mark == "_" and text.isalnum())
    return mark + (text if simple else f"({text})" if mark == "^" else f"{{{text}}}")


def _grouped(node: Element, text: str) -> str:
    """The text of a node, in parentheses if it has several terms or factors."""
    while node.tag in ("mrow", "msqrt") and len(node) == 1:
        node = node[0]
    return f"({text.strip()})" if node.tag == "mrow" else text.strip()
