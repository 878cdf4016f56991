import io
import json
import os
import pty
import signal
import subprocess
import sys
import warnings
from contextlib import suppress

import pytest

from cpomdp_ilp.cli import main
from tests.support.cases import ROOT
from tests.support.processes import python

V1 = ROOT / "tests" / "data" / "v1"
MODEL = f"{V1 / 'crossing.pomdp'} --horizon 2"
RISK = f"{MODEL} --risky crashed --risk-bound 0.2"


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs a command line, and returns its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(line, typed=""):
        monkeypatch.setattr(sys, "argv", ["cpomdp-ilp", *line.split()])
        monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
        with pytest.raises(SystemExit) as ended, warnings.catch_warnings():
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_solve_prints_the_summary_and_the_top_of_the_plan(cli):
    status, output, errors = cli(f"solve {RISK}")
    assert (status, errors) == (0, "")
    assert all(
        part in output for part in ("optimal", "bound", "0.1 of 0.2", "may stop", "quiet -> go")
    )


@pytest.mark.parametrize(
    ("line", "value", "usage"),
    [
        (RISK + " --full-horizon --backend cbc --no-presolve", 4, [0.1]),
        (RISK + " --risky 2,3 --risk-bound 0.4", 0, [0, 0]),
        (MODEL + " --penalty go=2 --budget 1", 4, [1]),
        (f"{MODEL} --penalty {V1 / 'energy.csv'} --budget 2", 4, [1.6]),
        (f"{V1 / 'problem.toml'} --risk-bound 0.5 --discount 0.5", 5, [0.5, 2.5]),
        ("grid:bound=0.2 --horizon 3", 8.155625, None),
        ("knapsack:values=5/4/4,weights=3/2/2,capacity=4", 8, None),
    ],
)
def test_json_is_one_object_on_standard_output(cli, line, value, usage):
    status, output, _ = cli(f"solve {line} --json --progress")
    result = json.loads(output)
    assert (status, result["status"], result["gap"]) == (0, "optimal", pytest.approx(0, abs=1e-9))
    assert (result["value"], result["bound"]) == pytest.approx((value, value))
    assert usage is None or result["usage"] == pytest.approx(usage)


def test_no_plan_is_status_1(cli):
    status, output, _ = cli(f"solve {MODEL} --penalty look=1,go=1 --budget 1 --full-horizon --json")
    assert (status, json.loads(output)["infeasibility"]["least_usage"]) == (1, [2])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.pomdp --horizon 2", "cannot read the file"),
        ("solve tigr", "did you mean 'tiger'"),
        ("solve grid:sise=3", "did you mean 'size'"),
        (f"solve {V1 / 'crossing.pomdp'}", "--horizon"),
        (f"solve {MODEL} --risky crashed", "come in pairs"),
        (f"solve {MODEL} --budget 3", "come in pairs"),
        (f"solve {MODEL} --risky crashd --risk-bound 0.1", "did you mean 'crashed'"),
        (f"solve {MODEL} --risky crashed --risk-bound nan", "finite number from 0 to 1"),
        (f"solve {MODEL} --penalty go=-1 --budget 1", "negative"),
        (f"solve {MODEL} --penalty go=x --budget 1", "real numbers"),
        (f"solve {RISK} --save nowhere/p.json", "cannot write"),
        (f"solve {RISK} --backend mosek", "unknown backend"),
        (f"solve {RISK} --horizon two", "Invalid value"),
        ("export grid --horizon 12 -o plan.mps", "limit is 4 GB"),
        ("export grid -o plan.txt", ".lp or .mps"),
        ("compare grid -o rows.xlsx", ".csv or .json"),
        ("frontier grid --bounds 0:1:2", "low:high"),
        (f"run tiger --policy {V1 / 'policy.json'}", "another model"),
    ],
)
def test_bad_input_is_status_2_with_the_cause_and_no_file(cli, tmp_path, line, message):
    status, output, errors = cli(line)
    assert (status, output, list(tmp_path.iterdir())) == (2, "", [])
    assert message in errors and "Traceback" not in errors


def test_export_writes_the_ilp_and_the_map(cli, tmp_path):
    status, output, _ = cli(f"export {RISK} -o plan.mps --map map.csv")
    assert (status, "8 variables" in output) == (0, True)
    assert (tmp_path / "plan.mps").read_text().endswith("ENDATA\n")
    assert len((tmp_path / "map.csv").read_text().splitlines()) == 9


def test_info_shows_names_and_sizes_by_horizon(cli):
    assert "4: clear, busy, across, crashed" in cli(f"info {V1 / 'crossing.pomdp'}")[1]
    sizes = json.loads(cli("info grid --horizon 6 --json")[1])["ilp"]
    assert [size["variables"] for size in sizes] == [4, 52, 628, 7540, 90484, 1085812]


def test_a_plan_is_saved_shown_simulated_and_run(cli, tmp_path):
    cli(f"solve {RISK} --save plan.json")
    saved = f"{V1 / 'crossing.pomdp'} --policy plan.json --risky crashed --risk-bound 0.2"
    assert "quiet -> go  [p=0.5, risk +0.1]" in cli(f"show {saved}")[1]
    assert (
        cli(f"show {saved} -o plan.dot")[0] == 0
        and "digraph" in (tmp_path / "plan.dot").read_text()
    )
    rate = json.loads(cli(f"simulate {saved} --json")[1])["usage"][0]
    assert rate["low"] < 0.1 < rate["high"]
    assert cli(f"run {saved}", "quiet\nquiet\n") == (0, "look\ngo\n", "")
    status, _, errors = cli(f"run {saved}", "quiet\nnoisy\n")
    assert status == 2 and "probability 0" in errors
    step = json.loads(cli(f"run {RISK} --replan --json", "quiet\n")[1].splitlines()[1])
    assert step["belief"] == pytest.approx({"clear": 0.8, "busy": 0.2})


def test_studies_write_their_rows_and_pictures(cli, tmp_path):
    outputs = "-o rows.csv --plot a.png --profile b.svg"
    assert (
        cli(f"compare tiger grid --horizon 3 --backends highs,fptas --presolve both {outputs}")[0]
        == 0
    )
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 1 + 2 * 4
    rows = json.loads(
        cli(f"frontier {MODEL} --risky crashed --bounds 0:0.5 --points 3 --plot c.png --json")[1]
    )["rows"]
    assert [row["value"] for row in rows] == pytest.approx([0, 4, 5])
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "a.png",
        "b.svg",
        "c.png",
        "rows.csv",
    ]


def test_jobs_run_in_local_processes():
    command = [
        sys.executable,
        "-m",
        "cpomdp_ilp",
        "compare",
        "tiger",
        "grid",
        "--horizon",
        "3",
        "--json",
    ]
    output = subprocess.check_output([*command, "--backends", "cbc,cpsat", "--jobs", "2"])
    assert [row["status"] for row in json.loads(output)["rows"]] == ["optimal"] * 4


def test_progress_shows_on_a_terminal_and_stays_off_standard_output():
    screen, terminal = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "cpomdp_ilp",
        "solve",
        "grid",
        "--horizon",
        "13",
        "--time-limit",
        "3",
        "--json",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while part := os.read(screen, 4096):
                shown += part
        assert json.loads(process.stdout.read())["limit"] == "time"
    assert b"value" in shown and b"bound" in shown


def test_import_and_help_load_no_solver_and_no_compiler():
    output = python("""
        import atexit, sys
        atexit.register(lambda: print(*{name.partition(".")[0] for name in sys.modules}))
        from cpomdp_ilp.cli import main
        sys.argv[1:] = ["--help"]
        main()
    """).stdout
    loaded = set(output.splitlines()[-1].split())
    assert "Usage" in output and "cpomdp_ilp" in loaded
    assert not loaded & {"numba", "llvmlite", "highspy", "mip", "ortools", "pulp", "matplotlib"}
    assert (
        python("import cpomdp_ilp, sys; print('scipy.optimize' in sys.modules)").stdout == "False\n"
    )


@pytest.mark.parametrize(
    ("options", "value"),
    [
        (f"{MODEL} --risky crashed --risk-bound 0.15 --scope every_history", 0),
        (f"{MODEL} --hazard go=0.1 --risk-bound 0.05", 4),
        (f"{RISK} --hazard look=0.2", 0),
        (f"{RISK} --cost look=1,go=2 --run-budget 2", 0),
        (f"{RISK} --cost look=1,go=2 --run-budget 2 --run-bound 0.5", 4),
        (f"{RISK} --cost look=0.6,go=1.1 --run-budget 2 --resolution 1", 0),
        (f"{RISK} --randomised", 4.25),
        (f"{RISK} --team 3", 12),
        (f"{RISK} --team 3 --team-bounds 0.7", 13),
        (f"{V1.parent / 'v2' / 'member.toml'} --run-budget 0.5", 0),
    ],
)
def test_each_guarantee_has_its_options(cli, options, value):
    status, output, _ = cli(f"solve {options} --json")
    assert (status, json.loads(output)["value"]) == (0, pytest.approx(value))


@pytest.mark.parametrize(("kind", "member"), [("--randomised", ""), ("--team 2", "--member 1")])
def test_a_mixture_or_a_teams_plans_are_saved_shown_simulated_and_run(cli, kind, member):
    assert cli(f"solve {RISK} {kind} --save plan.json")[0] == 0
    saved = f"{RISK} {kind * bool(member)} --policy plan.json"
    assert "\nworst risk: 0." in cli(f"show {saved}")[1]
    assert json.loads(cli(f"simulate {saved} --json")[1])["exact"]["fits"]
    assert cli(f"run {saved} {member} --draw-seed 2", "quiet\n")[1].split() == ["look", "go"]


@pytest.mark.parametrize(
    ("line", "why"),
    [
        (f"solve {MODEL} --scope every_history", "no constraint to apply to"),
        (f"solve {RISK} --run-bound 0.1", "no constraint to apply to"),
        (f"solve {RISK} --cost go=1", "come in pairs"),
        (f"solve {RISK} --team-bounds 1", "needs a team"),
        (f"solve {RISK} --jobs 2", "spread a team"),
        (f"solve {V1.parent / 'v2' / 'team.toml'} --risk-bound 0.1", "--team-bounds"),
        (f"run {RISK} --team 2", "--member"),
        (f"show {RISK} --member 0", "this is none"),
        (f"export {RISK} --team 2 -o plan.lp", "export each member"),
    ],
)
def test_no_option_of_a_guarantee_is_ignored(cli, line, why):
    status, _, errors = cli(line)
    assert status == 2 and why in errors


def test_info_lists_labels_fluents_and_reward_structures(cli):
    pytest.importorskip("stormpy")
    output = cli(f"info {ROOT}/examples/bridge.prism --const hearing=0.8")[1]
    assert "goal (2)" in output and "knocks, waiting" in output
    files = f"{ROOT}/examples/pump.rddl --instance {ROOT}/examples/two-pumps.rddl"
    assert "worn___old" in json.loads(cli(f"info {files} --json")[1])["fluents"]


def test_an_environment_takes_settings_and_a_plan_runs_in_its_numbers(cli):
    lake = "gym:FrozenLake-v1 --const is_slippery=false,map_name=4x4 --horizon 6 --reach goal"
    assert json.loads(cli(f"solve {lake} --json")[1])["value"] == 1
    assert cli(f"run {lake}")[1].strip() in ("1", "2")
    assert "Gymnasium cannot make" in cli("info gym:Lake-v1")[2]


def test_chain_prints_each_property_with_our_figure(cli):
    status, output, _ = cli(f"chain {RISK} -o plan.drn")
    assert status == 0 and 'P=? [F "risk"];  // risk: 0.1' in output
    assert "end the name" in cli(f"chain {RISK} -o plan.lp")[2]


PATH = """discount: 1
values: reward
states: start goal bad after
actions: go
start: start
T: go
0 0.5 0.5 0
0 0 0 1
0 1 0 0
0 0 0 1
"""


def test_options_on_a_file_with_a_goal_act_as_on_its_model(cli, write):
    write("path.mdp", PATH)
    write("path.toml", 'version = 2\nmodel = "path.mdp"\nhorizon = 3\nreach = "goal"')
    values = {"": 1, "--risky bad --risk-bound 1": 0.5, "--reach after": 1, "--terminal bad": 0.5}
    for options, value in values.items():
        assert json.loads(cli(f"solve path.toml {options} --json")[1])["value"] == value
    assert "not discounted" in cli("solve path.toml --discount 0.5")[2]


def test_a_setting_that_is_no_truth_value_is_refused(cli):
    assert "true or false" in cli("info gym:FrozenLake-v1 --const is_slippery=no")[2]
    late = cli("solve gym:FrozenLake-v1 --const max_episode_steps=2 --horizon 3")[2]
    assert late.count("ends an episode after 2 steps") == 1


def test_a_model_file_of_averages_serves_only_as_a_penalty(cli, write):
    write("path.mdp", PATH)
    write("cost.mdp", PATH + "R: go : start : bad 1")
    text = 'version = 2\nmodel = "path.mdp"\nhorizon = 1\n[constraints.late]\n'
    write("late.toml", text + 'cost = "cost.mdp"\nbudget = 0.6')
    for line in ("--cost cost.mdp --run-budget 0.6", "--hazard cost.mdp --risk-bound 0.6"):
        assert "only its average" in cli(f"solve path.mdp --horizon 1 {line}")[2]
    assert "only its average" in cli("solve late.toml")[2]
    assert cli("solve path.mdp --horizon 1 --penalty cost.mdp --budget 0.6")[0] == 0


def test_rows_are_normalised_on_request(cli, write):
    head = "discount: 1\nvalues: reward\nstates: 2\nactions: 1\nobservations: 1\nstart: 1 0\n"
    write("m.pomdp", head + "T: 0\n0.49 0.49\n0 1\nO: 0 uniform\nR: 0 : 0 : * : * 1\n")
    write("p.toml", 'version = 2\nmodel = "m.pomdp"\nhorizon = 2\nnormalise = true')
    assert "--normalise" in cli("solve m.pomdp --horizon 2")[2]
    for source in ("m.pomdp --horizon 2 --normalise", "p.toml"):
        assert json.loads(cli(f"solve {source} --json")[1])["value"] == pytest.approx(1.5)
    assert "leave it out" in cli("solve tiger --normalise")[2]


def test_expressions_select_states(cli):
    pytest.importorskip("stormpy")
    source = f"{ROOT}/examples/bridge.prism --const hearing=0.8 --horizon 4"
    states = "--reach min(place,3)=2 --risky place>2,bad --risk-bound 0.04"
    assert json.loads(cli(f"solve {source} {states} --json")[1])["value"] == pytest.approx(0.64)


V3 = ROOT / "tests" / "data" / "v3"
DRY, SEASONS = V3 / "dry.pomdp", f"{V3 / 'dry.pomdp'},{V3 / 'wet.pomdp'}"


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        (SEASONS, 3 + 0.9 * 4 / 2),
        (f"{SEASONS} --repeat --horizon 3 --discount 1", 3 + 0.9 * (4 + 0.5 * 3)),
        (f"{SEASONS} --risky down --risk-bound 0.5", 3),
        (f"{SEASONS} --reach down", 0.55),
        (f"{SEASONS} --property Pmax=?[F[0,2]down]", 0.55),
        (f"{V3 / 'property.toml'}", 0.19),
        (f"{V3 / 'property.toml'} --property Pmax=?[F[0,1]down]", 0.1),
        (f"{V3 / 'property.toml'} --penalty work=1 --budget 1", 0.1),
    ],
)
def test_steps_and_properties(cli, line, value):
    status, output, errors = cli(f"solve {line} --json")
    assert (status, errors) == (0, "")
    assert strict_json(output)["value"] == pytest.approx(value)


def test_info_tells_of_steps_and_of_no_horizon(cli):
    assert strict_json(cli(f"info {SEASONS} --json")[1])["ilp"][-1]["horizon"] == 2
    assert strict_json(cli(f"info {DRY} --json")[1])["ilp"][-1]["horizon"] == 8
    output = cli(f"info {V3 / 'seasons.toml'}")[1]
    assert "2, which repeat" in output and "no horizon" in output


@pytest.mark.parametrize(
    ("line", "why"),
    [
        (f"solve {DRY} --discount 1", "needs a horizon"),
        (f"solve {DRY} --horizon never", "whole number of steps, or inf"),
        (f"solve {DRY} --repeat", "list of models"),
        ("solve tiger --repeat", "list of models"),
        (f"solve {SEASONS},gone.pomdp", "gone.pomdp: cannot read"),
        (f"solve {SEASONS} --horizon 3", "end after 2 steps"),
        (f"solve {V3 / 'property.toml'} --horizon 3", "step bound is the horizon"),
        (f"solve {V3 / 'property.toml'} --reach up", "remove reach"),
        (f"solve {DRY} --cost work=1 --run-budget 3", "finite horizon"),
        ("solve grid --horizon inf", "finite horizon"),
        (f"export {DRY} -o plan.lp", "horizon"),
        (f"run {DRY} --replan", "horizon"),
    ],
)
def test_what_needs_another_horizon_is_refused(cli, line, why):
    status, _, errors = cli(line)
    assert status == 2 and why in errors


def test_scenarios_from_a_list_of_files_or_a_problem_file(cli):
    folder = ROOT / "tests" / "data" / "v3"
    listed = f"{folder / 'dry.pomdp'},{folder / 'wet.pomdp'} --horizon 2"
    stored, risk = folder / "scenarios.toml", "--risky down --risk-bound 0.6"
    for source, value in (
        (f"{listed} --scenarios {risk}", 3.5),
        (f"{listed} --scenarios --weights 0,1 {risk} --terminal down", 4),
        (f"{stored}", 3.25),
        (f"{stored} --weights 1,3", 3.75),
        (f"{stored} --reach up", 1),
    ):
        assert json.loads(cli(f"solve {source} --json")[1])["value"] == pytest.approx(value)
    assert "weight 0.75, weight 0.25" in cli(f"info {stored}")[1]
    for source in (f"{listed} --weights 1,1", f"{MODEL} --scenarios", "tiger --scenarios"):
        status, _, errors = cli(f"solve {source}")
        assert status == 2 and "no scenarios here" in errors
