import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT
from tests.support.models import arrays

TEXT = (ROOT / "tests" / "data" / "ferry.pomdpx").read_text()


def test_a_factored_model_flattens_to_the_product_of_its_tables(write):
    model = ci.read_model(write("ferry.txt", TEXT))
    assert model.states == (
        "port/calm",
        "port/storm",
        "isle/calm",
        "isle/storm",
        "sunk/calm",
        "sunk/storm",
    )
    moves, sights, reward, start = arrays(model)
    np.testing.assert_allclose(start, [0.5, 0.5, 0, 0, 0, 0])
    # The weather moves first, and the boat depends on the new weather.
    np.testing.assert_allclose(moves[1, 0], [0, 0, 0.9, 0.1 * 0.6, 0, 0.1 * 0.4])
    assert model.observations[:3] == ("port/high", "port/low", "isle/high")
    np.testing.assert_allclose(sights[0, 3], [0, 0, 0.2, 0.8, 0, 0])
    np.testing.assert_allclose(reward[0], [-1, 10 * 0.96])
    assert model.initial_observation is None


def test_risky_states_go_by_a_variables_value(write):
    model = ci.read_model(write("ferry.pomdpx", TEXT))
    assert model.replace(risky="boat=sunk").risky == ("sunk/calm", "sunk/storm")
    assert model.replace(risky=["boat=[ip]* & sea=storm"]).risky == ("port/storm", "isle/storm")
    with pytest.raises(ci.CpomdpError, match="did you mean 'boat'"):
        model.replace(risky="boat_0=sunk")


def test_an_uncertain_observed_start_is_seen_before_the_first_action():
    model = ci.read_model(ROOT / "tests" / "data" / "reports" / "extra-fully-observed.pomdpx")
    policy = ci.solve(ci.Problem(model, 2)).policy
    assert [policy.action([seen]) for seen in model.initial_observation] == ["sayoff", "sayon"]
    with pytest.raises(ci.CpomdpError, match="initial observation"):
        policy.action([])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "<pomdpx",
            '<!DOCTYPE p [<!ENTITY a "aaaa">]><pomdpx',
            "line 2: XML entities are not expanded",
        ),
        (
            "<pomdpx",
            '<!DOCTYPE p [<!ENTITY a SYSTEM "other.txt">]><pomdpx',
            "entities are not expanded",
        ),
        ("pomdpx", "pomdpy", "the root element is <pomdpy>"),
        ("<Discount>", "<Discount>1 ", "the discount must be one number"),
        ("calm storm</ValueEnum>", "calm calm</ValueEnum>", "'calm' is used twice"),
        ('vnameCurr="sea_1"', 'vnameCurr="boat_1"', "'boat_1' is used twice"),
        ("</Discount>", "</Discount", "XML is malformed"),
        ("RewardFunction", "RewardFuction", "did you mean 'RewardFunction'"),
        ("fullyObs", "fulyObs", "did you mean 'fullyObs'"),
        ("sail port calm isle", "sail prot calm isle", "line 36: unknown value of boat_0 'prot'"),
        ("0.9 0.1 0.3 0.7", "0.9 0.1 0.3", "needs 4 numbers, and has 3"),
        ("0.9 0.1 0.3 0.7", "0.9 0.1 0.3 0.8", "sea_1 given sea_0=storm, on line 41, sums to 1.1"),
        ("<Parent>sea_0", "<Parent>sae_0", "did you mean 'sea_0'"),
        ('type="TBL"', 'type="DD"', "only table parameters"),
        (
            "<ValueEnum>calm storm</ValueEnum>",
            "<NumValues>4000000000</NumValues>",
            "pass the limit",
        ),
    ],
)
def test_faults_are_refused_with_the_cause(write, old, new, message):
    assert old in TEXT
    with pytest.raises(ci.CpomdpError, match=message):
        ci.read_model(write("m.pomdpx", TEXT.replace(old, new)))


def observed_pair(tables):
    """Two observed switches, with no start."""
    switches = "".join(
        f'<StateVar vnamePrev="{n}0" vnameCurr="{n}1" fullyObs="true">'
        "<ValueEnum>off on</ValueEnum></StateVar>"
        for n in "ab"
    )
    return f"""<pomdpx><Discount>1</Discount><Variable>{switches}
        <ActionVar vname="act"><NumValues>1</NumValues></ActionVar><RewardVar vname="r"/></Variable>
        <StateTransitionFunction>{tables}</StateTransitionFunction></pomdpx>"""


def table(own, parents, instance, numbers):
    return f"""<CondProb><Var>{own}</Var><Parent>{parents}</Parent><Parameter><Entry>
        <Instance>{instance}</Instance><ProbTable>{numbers}</ProbTable>
        </Entry></Parameter></CondProb>"""


def test_one_table_may_hold_several_variables_and_an_observed_start_may_be_left_out(write):
    joint = table("a1 b1", "act", "* - -", "0.1 0.2 0.3 0.4")
    moves, _, _, start = arrays(ci.read_model(write("m.pomdpx", observed_pair(joint))))
    np.testing.assert_allclose(moves[0], [[0.1, 0.2, 0.3, 0.4]] * 4)
    np.testing.assert_allclose(start, [0.25] * 4)
