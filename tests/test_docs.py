"""The manual's examples print what it shows, and its links and paths lead somewhere."""

import doctest
import re
import runpy
from importlib import import_module
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import cpomdp_ilp as ci
from tests import manual
from tests.manual import PAGES, ROOT, blocks

PUBLIC_MODULES = [f"cpomdp_ilp{end}" for end in ("", ".domains", ".plots", ".adapter", ".testing")]
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "cpomdp_ilp").rglob("*.py"))
    if re.search(r"(?m)^ *>>> ", path.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    manual.prepare(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", list(filter(manual.examples, PAGES)), ids=lambda page: page.name)
def test_examples_print_and_draw_what_the_page_shows(page):
    wrong = [(example["shown"], printed) for example, printed in manual.wrong_outputs(page)]
    assert wrong == [], f"If the new output is right, run: python -m tests.manual {page}"
    for picture in manual.pictures(page):
        assert Path(picture.name).stat().st_size > 0


def test_no_output_is_shown_in_a_comment_where_nothing_checks_it():
    code = "".join(block for page in PAGES for block in blocks(page, "python"))
    assert re.findall(r"print\(.*\) +#.*", code) == []


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [
        ("value 1.25 in 0.5 s", True),
        ("value   1.2... in 31 ms", True),
        ("value 1.26 in 0.5 s", False),
        ("value 1.2 in 0.5 s", False),
        ("value 1.3...", False),
        ("value 1.25", False),
        ("", False),
    ],
)
def test_the_checker_finds_a_wrong_output_and_rewrites_only_that(shown, is_right):
    page = Path("page.md")
    text = "```python\nprint('value 1.25 in 2 s')\n```\n\n```text\n{}\n```\n\nMore.\n"
    page.write_text(text.format(shown))
    assert (manual.wrong_outputs(page) == []) == is_right
    manual.refresh(page)
    assert page.read_text() == text.format(shown if is_right else "value 1.25 in 2 s")


def test_the_checker_finds_a_command_that_fails_or_prints_something_else():
    page = Path("page.md")
    page.write_text("```sh\ncpomdp-ilp info examples/rover.pomdp\n```\n```text\nno states\n```\n")
    [(_, printed)] = manual.wrong_outputs(page)
    assert "crawl" in printed
    page.write_text("```sh\ncpomdp-ilp info missing.pomdp\n```\n")
    with pytest.raises(ci.CpomdpError, match="missing"):
        manual.wrong_outputs(page)


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_docstring_examples_print_what_they_show(module):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    done = doctest.testmod(import_module(module), extraglobs={"ci": ci}, optionflags=flags)
    assert done.attempted > 0
    assert done.failed == 0


def test_the_example_files_are_valid():
    Path("examples/full.toml").write_text(blocks(ROOT / "docs" / "formats.md", "toml")[0])
    assert len(ci.solve(ci.read_problem("examples/full.toml")).usage) == 5
    Path("examples/team.toml").write_text(blocks(ROOT / "docs" / "formats.md", "toml")[1])
    assert ci.read_problem("examples/team.toml").bounds == (0.1, 33)
    model = ci.read_model(ROOT / "tests" / "data" / "v1" / "crossing.pomdp")
    assert ci.load_policy("example.json", model).action(["quiet"]) == "go"


def test_the_manuals_backend_is_the_one_that_the_install_check_runs():
    page, example = ROOT / "docs" / "contributing.md", ROOT / "examples" / "scipy-backend"
    assert (example / "scipy_backend.py").read_text() in blocks(page, "python")
    assert any(block in (example / "pyproject.toml").read_text() for block in blocks(page, "toml"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_exist(page):
    text = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for path in re.findall(r"`((?:\w+/)+\w+\.py)`", text):
        assert (ROOT / "cpomdp_ilp" / path).exists() or (ROOT / path).exists(), path


def test_every_public_name_is_in_the_reference():
    expand = runpy.run_path(str(ROOT / "docs" / "hooks.py"))["expand_public_names"]
    entries = re.findall(r"(?m)^::: (.*)\.(\w+)$", expand((ROOT / "docs/reference.md").read_text()))
    listed = [getattr(import_module(module), name) for module, name in entries]
    listed += [ci.domains, ci.plots]  # These have sections of their own.
    for module in map(import_module, PUBLIC_MODULES):
        assert [name for name in module.__all__ if getattr(module, name) not in listed] == []


def test_the_notebook_runs_in_a_real_kernel_and_displays_richly():
    notebook = nbformat.read("examples/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": "examples"}}).execute()
    cells = (cell for cell in notebook.cells if cell.cell_type == "code")
    shown = [output.get("data", {}) for cell in cells for output in cell.outputs]
    pages = [data["text/html"] for data in shown if "text/html" in data]
    signs = "optimal", "<details", "randomised", "highspy"  # result, plan, frontier, comparison
    assert [sign in page for sign, page in zip(signs, pages, strict=False)] == [True] * 4
    assert sum("image/png" in data for data in shown) == 3


def test_every_exported_function_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES if page.name != "reference.md")
    names = [name for name in ci.__all__ if name.islower()] + ci.plots.__all__ + ci.domains.__all__
    assert [name for name in names if name not in text] == []
