"""MkDocs hooks. They let the pages stay plain Markdown, and the site work without a network.

- README.md becomes the page install.md, and other linked files of the repository are copied in.
- `<!-- public names of MODULE -->` becomes a mkdocstrings entry for each name in its `__all__`.
- TeX between dollar signs becomes MathML, which browsers typeset themselves.
"""

import html
import inspect
import os
import re
from importlib import import_module
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
README = ROOT / "README.md"
LINK = re.compile(r"\[([^\]]*)\]\(([\w./-]+)(#[^)]*)?\)")
PUBLIC = re.compile(r"<!-- public names of ([\w.]+) -->")
MATH = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_files(files, config):
    outside = {README}
    for page in (README, *DOCS.rglob("*.md")):
        targets = (page.parent / link[2] for link in LINK.finditer(page.read_text("utf-8")))
        outside |= {target.resolve() for target in targets if target.is_file()}
    for path in sorted(outside):
        if not path.is_relative_to(DOCS):
            files.append(File.generated(config, _address(path), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    def relink(link):
        target = (Path(page.file.abs_src_path).parent / link[2]).resolve()
        if not target.is_file():  # A site cannot show a folder. MkDocs reports a missing file.
            return link[1] if target.is_dir() else link[0]
        address = os.path.relpath(_address(target), Path(page.file.src_uri).parent)
        return f"[{link[1]}]({Path(address).as_posix()}{link[3] or ''})"

    return expand_public_names(LINK.sub(relink, markdown))


def on_page_content(content, **_):
    def typeset(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return MATH.sub(typeset, content)


def expand_public_names(markdown):
    """Name each object by where it is defined, since `solve` is a module as well as a function."""
    seen = set()

    def entries(marker):
        module, lines = import_module(marker[1]), []
        for name in sorted(module.__all__, key=lambda name: (name.lower(), name)):
            item = getattr(module, name)
            path = f"{getattr(item, '__module__', marker[1])}.{name}"
            if not inspect.ismodule(item) and path not in seen:
                seen.add(path)
                lines.append(f"::: {path}")
        return "\n\n".join(lines)

    return PUBLIC.sub(entries, markdown)


def _address(path):
    """Where a file of the repository is in the site. Browsers show a .txt file in place."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    if path == README:
        return "install.md"
    return f"files/{path.relative_to(ROOT).as_posix()}{'' if path.suffix == '.ipynb' else '.txt'}"
