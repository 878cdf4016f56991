"""Joint actions are counted after preconditions, and a refusal names a cure that works."""

import re
from math import comb

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.formats.limits import LIMITS
from cpomdp_ilp.formats.rddl import actions
from cpomdp_ilp.formats.rddl.reader import _converted
from cpomdp_ilp.model.fingerprint import model_digest
from tests.support.rddl import ARCHIVE, converted, environment, files_of, surprise


def crew(rule, more="", size=40):
    return f"""
    domain crew {{
      types {{ worker : object; }};
      pvariables {{
        day : {{ state-fluent, int, default = 1 }};
        call(worker) : {{ action-fluent, bool, default = false }};
      }};
      cpfs {{ day' = day + 1; }};
      reward = sum_{{?w : worker}} call(?w);
      action-preconditions {{ {rule.replace("CALLS", "(sum_{?w : worker} call(?w))")}; }};
    }}
    instance i {{
      domain = crew; objects {{ worker : {{ {", ".join(f"w{at}" for at in range(size))} }}; }};
      {more} horizon = 2; discount = 1.0;
    }}"""


def files_2018(name):
    folder = ARCHIVE / "competitions" / "IPPC2018" / name
    return folder / "domain.rddl", folder / "instance1.rddl"


def text_of(files):
    return "\n".join(file.read_text() for file in files)


@pytest.mark.parametrize(
    ("rule", "counts"),
    [
        ("CALLS <= 1", [41, 41]),
        ("CALLS == day", [40, comb(40, 2)]),
        ("if (day == 1) then CALLS / 2 > 19 else 1 - 2 * CALLS >= 0", [41, 1]),
        ("forall_{?w : worker, ?v : worker} call(?w) <=> call(?v)", [2, 2]),
    ],
)
def test_a_few_of_two_to_the_forty_actions_are_allowed(rule, counts):
    assert converted(crew(rule)).model.available[:2].sum(axis=1).tolist() == counts


def test_the_search_and_the_list_give_one_model(monkeypatch):
    """Saved policies hold a digest of the names in their order."""
    text = crew("CALLS == 4 - day | mod[CALLS, 5] == 0", size=9)
    searched = converted(text).model
    monkeypatch.setattr(actions, "_FEW", 1000)
    assert model_digest(searched) == model_digest(converted(text).model)


def test_too_many_actions_are_cured_by_max_nondef_actions():
    with pytest.raises(ci.TooLargeError, match="no lower horizon helps; set a lower max-nondef"):
        converted(crew("CALLS >= 1"))
    assert converted(crew("CALLS >= 1", "max-nondef-actions = 1;")).model.num_actions == 40


@pytest.mark.parametrize("name", ["CooperativeRecon", "Manufacturer", "RedFinnedBlueEye"])
def test_the_domains_of_2018_agree_with_the_simulator(name):
    files = files_2018(name)
    model = converted(text_of(files), 2).model
    assert surprise(model, environment(*files, enforce_action_constraints=True), 60, 2) < 4.5


def test_where_one_step_is_too_large_fewer_objects_are_the_cure():
    domain, instance = files_2018("EarthObservation")
    with pytest.raises(ci.TooLargeError, match=r"no lower horizon helps; .* fewer objects"):
        converted(text_of([domain, instance]))
    smaller = """instance two {
      objects { patch : {p, q}; };
      non-fluents { CONNECTED(p, q, @east); CONNECTED(q, p, @east); };
      init-state { is-focal-point(p); is-target(q); };
      horizon = 32; discount = 1.0;
    }"""
    model = converted(domain.read_text() + "\n" + smaller).model
    assert set(map(str, model.actions)) == {"slew___east", "slew___east take-image"}


@pytest.mark.parametrize(
    ("what", "most"), [("states", 40), ("observations", 3), ("state-action pairs", 200)]
)
def test_the_horizon_that_a_refusal_names_fits(monkeypatch, what, most):
    monkeypatch.setitem(LIMITS, what, most)
    text = text_of(files_of("Elevators"))
    with pytest.raises(ci.TooLargeError, match=f"{what} pass the limit") as caught:
        converted(text, 6)
    horizon = int(re.search(r"horizon=(\d+)", str(caught.value))[1])
    assert converted(text, horizon).horizon == horizon


def test_a_refusal_for_time_names_the_limit():
    with pytest.raises(ci.TooLargeError, match="time_limit"):
        _converted([("crew.rddl", crew("CALLS <= 1"))], None, {}, deadline=0)
