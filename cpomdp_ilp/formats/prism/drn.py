"""DRN files, which list a model state by state. Storm reads them, once they are tidied."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import offsets, owners
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.limits import ENTRIES, check_size
from cpomdp_ilp.formats.prism.explicit import Explicit
from cpomdp_ilp.formats.prism.program import check_one_initial_state
from cpomdp_ilp.formats.prism.storm import reporting
from cpomdp_ilp.formats.prism.syntax import check_type
from cpomdp_ilp.formats.prism.transitions import Choices

_SECTIONS = (
    *("type", "value_type", "parameters", "placeholders"),
    *("reward_models", "nr_states", "nr_choices"),
)
_NOT_PLAIN = "its probabilities are parameters or intervals; give plain numbers"


def drn_model(text: str) -> Explicit:
    import stormpy

    Path("model").write_text(_tidied(text), "utf-8")
    options = stormpy.io.DirectEncodingParserOptions()
    options.build_choice_labeling = True
    with reporting():
        built = stormpy.build_model_from_drn("model", options=options)
    if built.supports_parameters or built.supports_uncertainty:
        raise CpomdpError(_NOT_PLAIN)
    if not built.labeling.contains_label("init"):
        raise CpomdpError("no state has the label init; give it to the initial state")
    check_one_initial_state(len(built.initial_states))
    S, choices = built.nr_states, _choices(built)
    rewards = {}
    for name, own in built.reward_models.items():
        rewards[name] = np.zeros(len(choices.state))
        if own.has_state_rewards:
            rewards[name] += np.array(own.state_rewards)[choices.state]
        if own.has_state_action_rewards:
            rewards[name] += own.state_action_rewards
    labels = {name: np.zeros(S, bool) for name in built.labeling.get_labels()}
    for name, mask in labels.items():
        mask[list(built.labeling.get_states(name))] = True
    seen, observations = np.arange(S), None
    if built.is_partially_observable:
        numbers, seen = np.unique(built.observations, return_inverse=True)
        observations = numbers.tolist()
    return Explicit(choices, rewards, labels, built.initial_states[0], None, seen, observations)


def _choices(built: Any) -> Choices:
    S, matrix = built.nr_states, built.transition_matrix
    check_size(ENTRIES, matrix.nr_entries)
    is_choosing = built.is_nondeterministic_model
    state = owners(np.array(built.nondeterministic_choice_indices)) if is_choosing else np.arange(S)
    entries = np.array([(entry.column, entry.value) for entry in matrix]).reshape(-1, 2)
    starts = offsets(np.array([len(matrix.get_row(row)) for row in range(len(state))]))
    cells = owners(starts), entries[:, 0].astype(np.int64)
    names = [""] * len(state)
    for name in sorted(built.choice_labeling.get_labels()) if built.has_choice_labeling() else ():
        for choice in built.choice_labeling.get_choices(name):
            names[choice] += "+" * bool(names[choice]) + name
    labels, label = np.unique(names, return_inverse=True)
    rows = sparse.csr_array((entries[:, 1], cells), (len(state), S))
    return Choices(state, label, labels.tolist(), np.zeros_like(state), rows)


def _check_reward_vectors(body: str, names: str, first_line: int) -> None:
    """Storm would fill a short vector with zeros, and make up names for a long one."""
    wanted = len(names.removesuffix(" ").split(" ")) if names else None
    for found in re.finditer(r'(?m)^(?:state|action)\b[^"\n]*? \[([^\]\n]*)\](?! \[)', body):
        count = len(found[1].split(",")) if found[1].strip() else 0
        wanted = count if wanted is None else wanted
        if count != wanted:
            line = first_line + body.count("\n", 0, found.start())
            raise CpomdpError(
                f"line {line}: the reward vector has length {count}, and must have length "
                f"{wanted}; give one number for each name under @reward_models"
            )


def _tidied(text: str) -> str:
    """With a whole header and plain spacing. The lines of the states keep their numbers."""
    head, marker, body = re.sub(r"//.*", "", text).partition("@model")
    if not marker:
        raise CpomdpError("it has no line @model; put that before the first state")
    body = re.sub(r"(?m)^ | $", "", re.sub(r"[^\S\n]+", " ", body))
    body = re.sub(r"(?m)^(\d+) ?: ?", r"\1 : ", body)
    if bare := re.search(r"(?m)^state (\d+).*(?=\s*\nstate |\s*\Z)$", body):
        raise CpomdpError(f"the state {bare[1]} has no transition; give it a self-loop")
    sections: dict[str, str] = {}
    for name, content in re.findall(r"@(\w+)[ \t]*:?([^@]*)", head):
        if name not in _SECTIONS:
            raise CpomdpError(unknown("section", name, _SECTIONS))
        if name in sections:
            raise CpomdpError(f"the section @{name} is given twice; keep one")
        sections[name] = content
    given = {name: sections.get(name, "").strip() for name in _SECTIONS}
    if not given["type"]:
        raise CpomdpError("it names no type; begin it with a line such as @type: MDP")
    check_type(given["type"])
    if given["parameters"] or re.search(r"(?m)^\d+ : \[", body):
        raise CpomdpError(_NOT_PLAIN)
    counts = {word: len(re.findall(rf"(?m)^{word}\b", body)) for word in ("state", "action")}
    check_size("states", counts["state"])
    for name, word in (("nr_states", "state"), ("nr_choices", "action")):
        if given[name] not in ("", str(counts[word])) and (counts[word] or word == "state"):
            raise CpomdpError(
                f"@{name} is {given[name][:20]}, and {counts[word]} {word}s are listed; correct "
                "it, or check that the whole file was saved"
            )
    # Storm writes a space after each name, so a reward structure with no name is a lone space.
    names = sections.get("reward_models", "").partition("\n")[2].partition("\n")[0]
    listed = re.search(r"\[([^\]\n]*)\]", body)
    has_unnamed = "" in names.removesuffix(" ").split(" ") and names != ""
    if not (listed and has_unnamed) or listed[1].count(",") < len(given["reward_models"].split()):
        names = " ".join(given["reward_models"].split())
    _check_reward_vectors(body, names, head.count("\n") + 1)
    lines = [f"@type: {given['type'].upper()}"]
    lines += [f"@value_type: {given['value_type']}"] * bool(given["value_type"])
    lines += ["@parameters", ""]
    if given["placeholders"]:
        lines += ["@placeholders", *filter(None, map(str.strip, given["placeholders"].split("\n")))]
    lines += ["@reward_models", names, "@nr_states", str(counts["state"])]
    lines += ["@nr_choices", str(counts["action"] or counts["state"])]
    lines[:0] = ["//"] * (head.count("\n") - len(lines))
    return "\n".join([*lines, "@model" + re.sub(r"\n(?=\n)", "\n//", body.rstrip()), ""])
