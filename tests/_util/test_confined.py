import os
import warnings

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.confined import Caps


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


@pytest.mark.parametrize(
    ("text", "extra"), [("mdp\nmodule", "prism"), ("domain d {", "rddl"), (None, "gymnasium")]
)
def test_a_missing_extra_gives_the_install_command(text, extra, write, monkeypatch):
    monkeypatch.setattr(ci.errors, "find_spec", lambda _: None)
    model = write("model", text).name if text else "gym:Taxi-v4"
    with pytest.raises(ci.CpomdpError, match=rf"pip install 'cpomdp-ilp\[{extra}\]'"):
        ci.read_problem(write("p.toml", f'version = 2\nmodel = "{model}"\nhorizon = 2'))
