"""Properties that hold for all four kinds of file."""

import gzip
import re
import unicodedata
import warnings

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT, crossing, to_problem
from tests.support.hard import hard_case
from tests.support.models import arrays, assert_same_model

EXAMPLES = ROOT / "examples"
SAMPLES = {
    "rover.pomdp": (EXAMPLES / "rover.pomdp").read_text().replace("crashed", "écrasé"),
    "rover.toml": (EXAMPLES / "rover.toml").read_text().replace("crashed", "écrasé"),
    "rover-energy.csv": (EXAMPLES / "rover-energy.csv").read_text().replace("crashed", "écrasé"),
    "ferry.pomdpx": (ROOT / "tests" / "data" / "ferry.pomdpx").read_text().replace("isle", "île"),
}
KEYWORDS = (
    r"\b(discount|values|states|actions|start|identity|uniform|"
    r"horizon|bound|risky|Entry|Var|fullyObs|state)\b"
)
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "case": lambda text: re.sub(KEYWORDS, lambda word: word[0].upper(), text),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def read(folder, name):
    if name.endswith("pomdpx"):
        return ci.Problem(ci.read_model(folder / name), 2)
    return ci.read_problem(folder / "rover.toml")


@pytest.fixture
def folder(write, tmp_path):
    for name, text in SAMPLES.items():
        write(name, text)
    return tmp_path


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(folder, write, name, saving):
    clean = read(folder, name)
    write(name, SAVINGS[saving](SAMPLES[name]))
    saved = read(folder, name)
    assert_same_model(saved.model, clean.model)
    assert (saved.horizon, saved.bounds) == (clean.horizon, clean.bounds)
    for ours, theirs in zip(saved._monitors, clean._monitors, strict=True):
        np.testing.assert_equal(ours.digest_parts(), theirs.digest_parts())


def mutated(data, rng):
    junk = [
        b"*",
        b":",
        b"-",
        b"-1",
        b"0",
        b"1e999",
        b"9" * 30,
        b"nan",
        b"\xff",
        b"\0",
        b'"',
        b"[",
        b"{}",
        b"<",
        b"&a;",
        b"true",
        b"[]",
    ]
    pieces = re.split(rb"([\s,<>=]+)", data) if rng.random() < 0.7 else data.splitlines(True)
    for _ in range(rng.integers(1, 4)):
        at, other = rng.integers(len(pieces), size=2)
        pieces[at] = [b"", pieces[other], pieces[at] * 2, junk[rng.integers(len(junk))]][
            rng.integers(4)
        ]
    data = b"".join(pieces)
    return data[: rng.integers(len(data) + 1)] if rng.random() < 0.1 else data


@pytest.mark.parametrize("name", [*SAMPLES, "policy.json", "packed.pomdp"])
def test_any_mutation_gives_a_result_or_our_error(folder, write, name):
    rng = np.random.default_rng(0)
    ci.save_policy(ci.solve(crossing()).policy, folder / "policy.json")
    ci.write_model(
        crossing().model.replace(states=["a b", "é", "1", ":"], terminal=[3]),
        folder / "packed.pomdp",
    )
    original, outcomes = (folder / name).read_bytes(), set()
    for _ in range(600):
        data = mutated(original, rng)
        write(name, mutated(gzip.compress(data), rng) if rng.random() < 0.05 else data)
        try:
            with warnings.catch_warnings(action="ignore", category=ci.CpomdpWarning):
                if name == "policy.json":
                    ci.evaluate(crossing(), ci.load_policy(folder / name, crossing()))
                else:
                    ci.read_model(folder / name) if name == "packed.pomdp" else read(folder, name)
            outcomes.add("read")
        except ci.CpomdpError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("seed", range(40))
def test_writing_then_reading_gives_the_same_model(tmp_path, seed):
    model = to_problem(hard_case(seed)[0] | {"available": None, "initial_observation": None}).model
    awkward = ["T", "two words", "ä#:*", "0.5", "line\nbreak"]
    names = [None, [f"s-{i}" for i in range(5)], awkward][seed % 3]
    model = model.replace(states=names and names[: model.num_states], risky=[0])
    path = tmp_path / ("m.pomdp.gz" if seed % 2 else "m.pomdp")
    ci.write_model(model, path)
    assert_same_model(ci.read_model(path), model)


def test_an_mdp_is_written_as_one_and_what_cannot_be_written_is_refused(write, tmp_path):
    model = ci.read_model(write("a.mdp", "states: 2 actions: 1 T: 0 uniform R: 0 : 1 : * 3"))
    ci.write_model(model, tmp_path / "b.mdp")
    assert_same_model(ci.read_model(tmp_path / "b.mdp"), model)
    assert arrays(model)[2].tolist() == [[0], [3]]
    with pytest.raises(ci.CpomdpError, match="no unavailable actions"):
        ci.write_model(model.replace(available=[[True], [False]]), tmp_path / "c.pomdp")
