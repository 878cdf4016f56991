"""What a file means in RDDL, where pyRDDLGym reads it otherwise or not at all."""

import warnings

import pytest

import cpomdp_ilp as ci
from tests.support.rddl import converted

DOMAIN = """
domain shop {
  types { shelf : object; size : {@small, @medium, @large}; tone : {@dark, @light}; };
  pvariables {
    PRICE(shelf) : { non-fluent, real, default = 1.0 };
    CAP : { non-fluent, real, default = pos-inf };
    stock : { state-fluent, int, default = 7 };
    debt : { state-fluent, int, default = -7 };
    empty : { state-fluent, int, default = 0 };
    box : { state-fluent, size, default = @medium };
    sell : { action-fluent, bool, default = false };
  };
  cpfs { stock' = stock - sell; debt' = debt; empty' = empty; box' = box; };
  reward = sum_{?s : shelf} PRICE(?s);
}
"""
INSTANCE = """
non-fluents n { domain = shop; objects { shelf : {top, low}; }; non-fluents { PRICE(top) = 4; }; }
instance i { domain = shop; non-fluents = n; horizon = 1; discount = 1.0; }
"""
TEXT = DOMAIN + INSTANCE
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def changed(old, new, text=TEXT):
    assert old in text
    return converted(text.replace(old, new)).model


def value_of(expression):
    return changed("sum_{?s : shelf} PRICE(?s)", expression).reward[0, 0]


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("sum_{?s : shelf} PRICE(?s) + 1", 7),  # An aggregation reaches as far as it can.
        ("2 * sum_{?s : shelf} PRICE(?s) - 1", 6),
        ("if (stock > 0) then 1 else 2 + 10", 1),
        ("~sell * 5", 5),
        ("true | false ^ false", 1),
        ("false => false => false", 0),
        ("stock - 2 - 1 + -stock * 2", -10),
        ("stock / 2", 3.5),
        ("div[stock, 2] + 10 * mod[stock, 4] + div[debt, -2]", 36),
        ("round[stock / 2] + round[debt / 3]", 2),
        ("4000000000 * 4000000000 / 1000000000000000000", 16),
        ("min[CAP, .5]", 0.5),
        ("PRICE(top) + PRICE(@low)", 5),
        ("sum_{?z : size} switch (?z) {case @small : 1, default : 10}", 21),
        ("sum_{?z : size} switch (box) {case ?z : 1, case @medium : 10, default : 0}", 21),
        ("KronDelta(box) == @medium", 1),
        ("Discrete(size, @small : 0.25, @large : otherwise) == @large", 0.75),
        ("Discrete(size, @small : .33333, @medium : .33333, @large : .33333) == @large", 1 / 3),
        ("Bernoulli(1 / empty) ^ empty > 0", 0),
        ("empty == 0 | Bernoulli(stock)", 1),
        ("empty > 0 => div[stock, empty] > 1", 1),
        ("empty * Bernoulli(stock)", 0),
        ("exists_{?s : shelf} [empty > 0 ^ Bernoulli(PRICE(?s))]", 0),
        ("if (debt >= 0) then mod[debt, 2] else 3", 3),
    ],
)
def test_the_value_of_an_expression(expression, value):
    assert value_of(expression) == pytest.approx(value)


@pytest.mark.parametrize(
    ("expression", "why"),
    [
        ("div[debt, 2] > 0", r"disagree; write floor\[x / y\]"),
        ("mod[-7, 2]", "opposite signs"),
        ("div[stock, 0] > 1", "a divisor of 0"),
        ("round[(stock - 2) / 2]", "meets a half"),
        ("Bernoulli(0.5) ^ Bernoulli(stock)", "not from 0 to 1"),
        ("Discrete(size, @small : 0.5, @large : 0.499) == box", "do not sum to 1"),
        ("Discrete(size, @small : 0.5, @small : 0.5) == box", "Repeated literal"),
        ("Discrete(size, @dark : 1) == box", "not an object of type <size>"),
        ("1e-3", "no exponent"),
        ("number_{?s : shelf} 1", "unknown aggregation 'number'"),
        ("box == @dark", "different object types"),
        ("box > @small", "not valid for comparing objects"),
        ("box", "must be of type real, and is of type size"),
        ("PRICE(box)", "expects object of type <shelf>"),
        ("top(low) == top", "unknown fluent or object 'top'"),
        ("stock ^ sell", r"operand of \^ must be of type bool"),
        ("~stock == 7", "operand of ~ must be of type bool"),
        ("if (stock) then 1 else 0", "condition of an if must be of type bool"),
        ("if (true) then 1 else misspelt", "unknown fluent or object 'misspelt'"),
        ("exists_{?s : shelf} PRICE(?s)", "operand of exists must be of type bool"),
        ("mod[stock, 2.0]", "operand of mod must be of type int"),
        ("KronDelta(0.5)", "operand of KronDelta must be of type int"),
        ("Bernoulli(box)", "operand of Bernoulli must be of type real"),
        ("abs[debt, stock]", "abs takes 1 argument"),
        ("switch (stock) {default : 1}", "needs an enumerated type"),
        ("switch (box) {default : 1, default : 2}", "default twice"),
        ("sum_{?s : shelf, ?s : shelf} 1", "is repeated"),
    ],
)
def test_an_expression_is_refused_with_the_cause(expression, why):
    with pytest.raises(ci.CpomdpError, match=why):
        value_of(expression)


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("reward =", "reward = 1; reward =", "gives reward twice"),
        ("horizon = 1;", "horizon = 1; horizon = 2;", "gives horizon twice"),
        ("discount = 1.0;", "", "lacks the section 'discount'"),
        ("debt' = debt;", "debt' = debt; debt' = 0;", "is repeated in cpfs"),
        ("debt' = debt;", "debt' = debt; CAP = 1;", "non-fluent CAP cannot have a function"),
        ("box' = box", "box' = @dark", "must be of type size, and is of type tone"),
        ("non-fluents = n;", "", "names no non-fluents block"),
        ("non-fluents = n;", "non-fluents = n; init-state { box; };", "must be of type size"),
        ("PRICE(top) = 4;", "PRICE(top) = 4; PRICE(top) = 5;", "distinct initial values"),
        ("instance i", "non-fluents n { domain = shop; } instance i", "2 non-fluents blocks"),
        ("instance i", "instance j { } instance i", "2 instance blocks"),
        ("reward =", "termination { stock; }; reward =", "must be of type bool"),
        ("reward =", "state-action-constraints { box == 1; }; reward =", "different object types"),
        ("reward =", "state-invariants { stock < 0; }; reward =", "initial state .* invariant"),
    ],
)
def test_a_file_is_refused_with_the_cause(old, new, why):
    with pytest.raises(ci.CpomdpError, match=why):
        changed(old, new)


def test_two_fluents_that_are_spelt_alike_are_refused():
    text = TEXT.replace("top, low", "top, low, top__top")
    with pytest.raises(ci.CpomdpError, match="two fluents are spelt"):
        changed("CAP :", "CAP(shelf, shelf) :", text)


@pytest.mark.parametrize(
    ("old", "new", "reward"),
    [
        ("non-fluents = n;", "non-fluents = n; objects { shelf : {top, mid}; };", 6),
        ("reward =", "objects { shelf : {mid}; }; reward =", 6),
        ("instance i", "non-fluents m { non-fluents { PRICE(low) = 9; }; } instance i", 5),
        ("instance i", DOMAIN.replace("shop", "mall").replace("1.0", "9") + "instance i", 5),
        ("discount = 1.0", "discount = 1", 5),
    ],
)
def test_the_instance_has_the_blocks_that_it_names(old, new, reward):
    assert changed(old, new).reward[0, 0] == reward


def test_a_section_given_twice_counts_twice():
    rules = "termination { stock == 6; }; termination { false; }; reward ="
    with pytest.warns(ci.CpomdpWarning, match="gives termination twice"):
        assert len(changed("reward =", rules).terminal) == 1


@pytest.mark.parametrize(
    ("section", "why"),
    [("state-invariants", "breaks a state invariant"), ("action-preconditions", "no action")],
)
def test_a_rule_of_our_own_is_told_only_where_it_matters(section, why):
    text = TEXT.replace("horizon = 1", "horizon = 2")
    changed("reward =", f"{section} {{ stock > 0; }}; reward =", text)
    with pytest.warns(ci.CpomdpWarning, match=f"stock=6 can be reached.*{why}"):
        changed("reward =", f"{section} {{ stock > 6; }}; reward =", text)


def test_a_derived_fluent_is_read_with_no_complaint(capsys):
    text = TEXT.replace("sell :", "few : { derived-fluent, bool }; sell :")
    with warnings.catch_warnings(action="error"):
        model = changed("stock - sell;", "stock + few; few = stock < 9;", text)
    assert "stock=8" in model.states[1] and capsys.readouterr() == ("", "")
    with pytest.raises(ci.CpomdpError, match="cannot read the action-fluent sell"):
        changed("stock - sell;", "stock; few = sell;", text)
