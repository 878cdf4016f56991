import os
import sys
import warnings

import psutil
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.confined import Caps
from tests.support.processes import wait_for


def test_a_crash_is_an_error_that_names_the_tool():
    with pytest.raises(ci.CpomdpError, match="Storm crashed"):
        Caps().run("Storm", os.abort)


def test_our_warnings_come_through_and_no_output_does(capfd):
    with pytest.warns(ci.CpomdpWarning, match="look out"):
        Caps().run("it", warnings.warn, "look out", ci.CpomdpWarning)
    assert Caps().run("it", os.write, 1, b"noise") == 5 and capfd.readouterr() == ("", "")


LIBRARY = """
import sys, warnings, numpy
class Odd(UserWarning): pass
for _ in range(3):
    warnings.warn("\\x1b[31mline 3 is skipped\\x1b[0m")
warnings.warn("the rate is odd", Odd)
for kind in DeprecationWarning, FutureWarning, numpy.exceptions.VisibleDeprecationWarning:
    warnings.warn("an old function", kind)
open("noisy.py", "w").write("import warnings; warnings.warn('no display')")
sys.path.insert(0, ".")
import noisy
"""


def test_a_librarys_warnings_about_the_input_come_through_once_and_plain():
    with pytest.warns(ci.CpomdpWarning) as caught:
        Caps().run("Parser", exec, LIBRARY, {})
    said = [str(own.message) for own in caught]
    assert said == ["Parser warns: line 3 is skipped", "Parser warns: the rate is odd"]


def build_with_storm(path):
    import stormpy

    stormpy.build_model(stormpy.parse_prism_program(path, prism_compatibility=True))


def test_the_warnings_that_storm_prints_come_through_once(write):
    pytest.importorskip("stormpy")
    path = write("m.prism", "ctmc module m x : [0..1]; [a] x=0 -> 2 : (x'=1); endmodule")
    with pytest.warns(ci.CpomdpWarning, match="^Storm warns: The ") as caught:
        Caps().run("Storm", build_with_storm, str(path))
    said = [str(own.message) for own in caught]
    assert len(said) == len(set(said)) and "is a CTMC" in said[0]


@pytest.mark.skipif(sys.platform == "win32", reason="the launcher is a shell script")
def test_a_cap_counts_and_kills_the_descendants_of_a_launcher(write, tmp_path, monkeypatch):
    launcher = write("launcher", f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    greedy = (
        f"import os, time; open({str(tmp_path / 'pid')!r}, 'w').write(str(os.getpid())); "
        "held = b'x' * 400_000_000; time.sleep(100)"
    )
    start = "import subprocess, sys; subprocess.run([sys.executable, '-c', greedy], **apart)"
    with pytest.raises(ci.TooLargeError, match=r"over 0\.3 GB"):
        Caps(60, 0.3).run("it", exec, start, {"greedy": greedy, "apart": {"process_group": 0}})
    pid = int((tmp_path / "pid").read_text())

    def is_gone():
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(is_gone, 10)


@pytest.mark.parametrize(
    ("text", "extra"), [("mdp\nmodule", "prism"), ("domain d {", "rddl"), (None, "gymnasium")]
)
def test_a_missing_extra_gives_the_install_command(text, extra, write, monkeypatch):
    monkeypatch.setattr(ci.errors, "find_spec", lambda _: None)
    model = write("model", text).name if text else "gym:Taxi-v4"
    with pytest.raises(ci.CpomdpError, match=rf"pip install 'cpomdp-ilp\[{extra}\]'"):
        ci.read_problem(write("p.toml", f'version = 2\nmodel = "{model}"\nhorizon = 2'))
