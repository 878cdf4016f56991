"""The kind of constraint and the method that the page on contributing adds."""

import inspect
import re
from itertools import product

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.core import settings
from cpomdp_ilp.solving import strategy
from tests.support.cases import ROOT
from tests.support.surface import public_callables


@pytest.fixture(scope="module")
def added():
    page, names = (ROOT / "docs" / "contributing.md").read_text("utf-8"), {"__name__": __name__}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", page)[:2]:
        exec(block, names)
    return names


@pytest.mark.parametrize("backend", ["auto", "tree", "graph", "fptas", "highs"])
@pytest.mark.parametrize("most", [1, 2])
def test_a_new_kind_of_constraint_works_on_every_backend(added, backend, most):
    reward = np.random.default_rng(most).random((7, 1, 2)) * [1, 4]
    model = ci.POMDP([[[1]]] * 2, [[1]], [[0, 0]], [1], actions=["rest", "work"])
    problem = ci.Problem(model, 7, [added["Streak"]("work", most)], step_reward=reward)
    best = max(
        reward[range(7), 0, actions].sum()
        for actions in product((0, 1), repeat=7)
        if "1" * (most + 1) not in "".join(map(str, actions))
    )
    result = ci.solve(problem, backend, gap=0, epsilon=1e-4)
    assert (result.value, result.usage) == (pytest.approx(best), (0,))


def test_the_checks_follow_a_new_monitor(added, tmp_path):
    free = ci.Problem(ci.domains.tiger(1).model, 5)
    problem, policy = (
        free.replace(constraints=[added["Streak"]("listen", 2)]),
        ci.solve(free).policy,
    )
    histories = product(["growl-left", "growl-right"], repeat=2)
    assert [policy.action(seen) == "listen" for seen in histories] == [True] * 4
    assert ci.evaluate(problem, policy).usage == pytest.approx([1])
    assert ci.simulate(problem, policy, 50).usage[0].mean == 1
    with pytest.raises(ci.CpomdpError, match="built-in kinds"):
        ci.write_chain(ci.solve(problem).policy, tmp_path / "chain.drn")


def test_a_new_method_is_a_backend(added, monkeypatch):
    monkeypatch.setitem(strategy.METHODS, "informed", added["InformedBound"])
    monkeypatch.setattr(settings, "BUILT_IN", (*settings.BUILT_IN, "informed"))
    problem = ci.domains.tiger(4, 0.05)
    result = ci.solve(problem, "informed")
    assert result.proof_stage == "informed" and ci.solve(problem).value < result.bound < 40
    with pytest.raises(ci.CpomdpError, match="needs a full horizon"):
        ci.solve(problem.replace(full_horizon=False), "informed")


@pytest.mark.parametrize(("name", "item"), public_callables().items(), ids=public_callables())
def test_a_public_function_documents_its_parameters_and_its_result(name, item):
    if not item.__module__.startswith("cpomdp_ilp") or hasattr(item, "_fields"):
        return
    text, signature = inspect.getdoc(item), inspect.signature(item)
    assert text
    if inspect.isfunction(item) or "Args:" in text:
        missing = [
            own
            for own in signature.parameters
            if own != "self" and not re.search(rf"(?m)^ +\**{own}: ", text)
        ]
        assert missing == []
    if inspect.isfunction(item) and signature.return_annotation is not None:
        assert "Returns:" in text
