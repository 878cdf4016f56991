"""XML as a tree of elements that know their lines. Nothing is expanded, and nothing fetched."""

from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from cpomdp_ilp.errors import unknown
from cpomdp_ilp.formats.text import LineError

_MAX_DEPTH = 200


@dataclass(slots=True)
class Element:
    """Tags and attribute names match in any case."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        self.allow(text=True)
        return "".join(self.pieces).split()

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag.lower() == tag.lower()]

    def optional(self, tag: str) -> "Element | None":
        found = self.all(tag)
        if len(found) > 1:
            found[1].fail(f"<{tag}> is given twice; keep one")
        return found[0] if found else None

    def one(self, tag: str) -> "Element":
        return self.optional(tag) or self.fail(f"<{self.tag}> needs a <{tag}>")

    def attribute(self, name: str) -> str:
        value = self.attributes.get(name.lower(), "").strip()
        return value or self.fail(f"<{self.tag}> needs the attribute {name}")

    def allow(self, *tags: str, text: bool = False) -> "Element":
        """Refuse any other content, since skipping it could change the problem."""
        for child in self.children:
            if child.tag.lower() not in (tag.lower() for tag in tags):
                child.fail(unknown("element", child.tag, tags) if tags else f"remove <{child.tag}>")
        if not text and (stray := "".join(self.pieces).strip()):
            self.fail(f"<{self.tag}> holds the stray text {stray[:40]!r}; remove it")
        return self

    def fail(self, cause: str) -> NoReturn:
        raise LineError(self.line, cause)


def parse_xml(text: str) -> Element:
    """The root element. Namespaces are not interpreted, because real files get them wrong."""
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    body = text.lstrip()
    skipped = text[: len(text) - len(body)].count("\n")
    path = [Element("", {}, 0)]

    def refuse(cause: str) -> NoReturn:
        raise LineError(skipped + parser.CurrentLineNumber, cause)

    def refuse_entity(*_: object) -> None:
        refuse("XML entities are not expanded; write their text in place")

    def enter(tag: str, attributes: dict[str, str]) -> None:
        if len(path) > _MAX_DEPTH:
            refuse(f"elements nest over {_MAX_DEPTH} deep; this is no POMDPX")
        named = {name.lower(): value for name, value in attributes.items()}
        path.append(Element(tag, named, skipped + parser.CurrentLineNumber))
        path[-2].children.append(path[-1])

    parser.StartElementHandler = enter
    parser.EndElementHandler = lambda _: path.pop()
    parser.CharacterDataHandler = lambda piece: path[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(body.encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = (
            f"the XML is malformed: {expat.ErrorString(error.code)}; correct it here or just above"
        )
        raise LineError(skipped + error.lineno, cause) from None
    return path[0].children[0]
