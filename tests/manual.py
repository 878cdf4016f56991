"""Run the manual's examples, and compare what they print with what the pages show.

The `python` and `sh` blocks of a page run in order, in a folder that holds `examples/`.

- A `text` block directly after such a block is its output. Spacing and times such as `0.3 s` are
  ignored, and `...` stands for any text. A block with no `text` block only has to succeed.
- A picture that a page shows is saved by the page's code, under the picture's file name.

`python -m tests.manual [PAGE ...]` rewrites the pictures, and each output that no longer matches.
To show a new output, add an empty `text` block and run that command.
"""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from cpomdp_ilp import CpomdpWarning
from cpomdp_ilp.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n*```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
TIME = re.compile(r"\d[\d.]*(?:e-\d+)? ?(?:ms|s)\b")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


def examples(page):
    return list(EXAMPLE.finditer(page.read_text("utf-8")))


def pictures(page):
    return [
        page.parent / path for path in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8"))
    ]


def prepare(folder):
    """Give the folder the files that the examples read."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "example.json").write_text(blocks(ROOT / "docs" / "formats.md", "json")[0])


def matches(shown, printed):
    shown, printed = (" ".join(TIME.sub("TIME", text).split()) for text in (shown, printed))
    return re.fullmatch(".*".join(map(re.escape, shown.split("..."))), printed) is not None


def wrong_outputs(page):
    """Run a page in the current folder. Return (example, printed) for each wrong output."""
    names, wrong = {"__name__": "manual"}, []
    for example in examples(page):
        with redirect_stdout(io.StringIO()) as printed:
            if example["language"] == "python":
                above = "\n" * example.string.count("\n", 0, example.start("code"))
                exec(compile(above + example["code"], str(page), "exec"), names)
            else:
                for line in example["code"].splitlines():
                    _run_command(line)
        if example["shown"] is not None and not matches(example["shown"], printed.getvalue()):
            wrong.append((example, printed.getvalue()))
    return wrong


def refresh(page):
    """Run a page in the current folder, and rewrite its outputs and pictures."""
    text = page.read_text("utf-8")
    for example, printed in reversed(wrong_outputs(page)):
        lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        text = text[: example.start("shown")] + lines + text[example.end("shown") :]
    page.write_text(text, "utf-8")
    for picture in pictures(page):
        shutil.copyfile(picture.name, picture)


def _run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "make":  # The target must exist. Running it would run these tests.
        subprocess.run(["make", "-n", "-C", ROOT, *arguments], check=True, capture_output=True)
    elif program == "dask":  # A fixed port may be taken, so only the options are checked.
        _run_in_shell(line.replace("&", "--help"))
    elif "--scheduler" in arguments:
        from distributed import LocalCluster

        with LocalCluster(
            host="127.0.0.1", n_workers=1, processes=False, protocol="tcp", dashboard_address=None
        ) as own:
            printed = _run_in_shell(re.sub(r"tcp://\S+", own.scheduler_address, line))
        assert printed.count("optimal") >= 6, printed
    elif program == "cpomdp-ilp" and not {"|", ">", "<"} & set(arguments):
        with warnings.catch_warnings(), redirect_stderr(io.StringIO()) as errors:
            warnings.simplefilter("error", CpomdpWarning)
            status = app(arguments, prog_name=program, standalone_mode=False)
        assert (status or 0, errors.getvalue()) == (0, ""), f"{line}\n{errors.getvalue()}"
    else:
        print(_run_in_shell(line), end="")


def _run_in_shell(line):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        line, shell=True, capture_output=True, text=True, env={**os.environ, "PATH": path}
    )
    assert (done.returncode, done.stderr) == (0, ""), f"{line}\n{done.stderr}"
    return done.stdout


if __name__ == "__main__":
    for page in filter(examples, [Path(name).resolve() for name in sys.argv[1:]] or PAGES):
        print(page)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            prepare(Path(folder))
            refresh(page)
