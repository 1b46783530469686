import contextlib
import csv
import os
import shutil
import signal
import statistics
import subprocess
import sys
import time

import pytest

import anchor_core
from anchor_core import read_topology
from anchor_core.files.traces import read_trace
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.run import MEANS, simulate
from anchorctl.study.claims import compare
from tests.conftest import ROOT

GRID = ("--strategies", "overhead-aware,random", "--anchors", "2-4:2", "--alphas", "0.2,0.8", "--seeds", "0,1")
SPY = """
import os, time

def note(name):
    with open(os.environ["SPY"] + name, "a") as file:
        print(os.getpid(), file=file)

def predict(history, horizon):
    note("/predicted")
    return history.last_xy

def first_sites(problem):
    if problem.number == 0:
        note("/ran")
        while problem.anchors > 2 and os.path.exists(os.environ["SPY"] + "/hold"):
            time.sleep(0.05)
    return problem.candidates[: problem.anchors]
"""


@pytest.fixture
def spy(tmp_path):
    """An environment with plug-ins that note each call."""
    (tmp_path / "spy.py").write_text(SPY)
    return {**os.environ, "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "SPY": str(tmp_path)}


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_equal_to_simulate(town, runs, **changes):
    topology = read_topology(town[1])
    for run in runs:
        settings = PlanSettings(run["anchors"], run["strategy"], run["alpha"], seed=run["seed"], **changes)
        alone = simulate(topology, read_trace(town[3], topology=topology), settings)
        assert [run[key] for key in MEANS] == [alone[key] for key in MEANS]


def test_each_run_on_local_cores_equals_simulate(anchorctl, town, tmp_path):
    out = tmp_path / "runs.csv"
    runs = anchorctl("sweep", *town, *GRID, "--predictor", "velocity", "--jobs", 2, "--out", out, "--json")["runs"]
    assert len({(run["strategy"], run["anchors"], run["alpha"], run["seed"]) for run in runs}) == 16
    assert_equal_to_simulate(town, runs, predictor="velocity")
    assert [float(row["f3"]) for row in csv.DictReader(out.read_text().splitlines())] == [run["f3"] for run in runs]


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_resumes_and_does_not_predict_again(anchorctl, town, tmp_path, spy, interruption):
    out = tmp_path / "runs.csv"
    words = ["sweep", *town, "--strategies", "spy:first_sites", "--predictor", "spy:predict", "--anchors", "1-4"]
    words += ["--seeds", "0,1", "--jobs", "2", "--out", out]
    (tmp_path / "hold").touch()
    command = [sys.executable, "-m", "anchorctl", *words]
    # A shell starts its background jobs with SIGINT ignored, which children inherit.
    foreground = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, env=spy, stderr=subprocess.PIPE, **foreground) as process:
        try:
            wait_for(lambda: len(list(tmp_path.glob("runs.csv.resume/*.json"))) == 4)
            (os.killpg if interruption == signal.SIGINT else os.kill)(process.pid, interruption)  # As Ctrl-C does.
            # The pipe closes only when the workers, which share it, have gone too.
            assert b"Traceback" not in process.communicate(timeout=30)[1]
        finally:
            process.kill()
            (tmp_path / "hold").unlink()
    assert not out.exists()
    (tmp_path / "ran").unlink()
    result = anchorctl(*words, "--json", env=spy)
    assert (result["resumed"], [run["open_anchors"] for run in result["runs"]]) == (4, [1, 1, 2, 2, 3, 3, 4, 4])
    assert [len((tmp_path / name).read_text().split()) for name in ("ran", "predicted")] == [
        4,
        2 * 12,
    ]  # Cells differ by seed.


def test_ctrl_c_is_blocked_in_the_workers(town):
    script = (
        "import anchor_core, signal, sys\n"
        "def masked(problem):\n"
        "    assert signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, ())\n"
        "    return problem.candidates[:1]\n"
        "anchor_core.sweep(*sys.argv[1:], strategies=masked, anchors=[1, 2], predictors='last', jobs=2)"
    )
    subprocess.run([sys.executable, "-c", script, town[1], town[3]], check=True, timeout=60)


def test_changed_inputs_are_not_answered_from_old_runs(anchorctl, town, tmp_path, spy):
    trace = shutil.copy(town[3], tmp_path)
    words = ["sweep", *town[:3], trace, "--strategies", "spy:first_sites", "--anchors", 2, "--predictor", "last"]

    def resumed(*more):
        return anchorctl(*words, *more, "--out", tmp_path / "runs.parquet", "--json", env=spy)["resumed"]

    assert [resumed(), resumed(), resumed("--shadowing", 0), resumed("--core", "000")] == [0, 1, 0, 0]
    for path, addition in ((trace, "60 v1 0 0 0\n"), (tmp_path / "spy.py", "# edited\n")):
        with open(path, "a") as file:
            file.write(addition)
        assert resumed() == 0


def test_a_real_dask_cluster_shares_the_runs(anchorctl, town, tmp_path, spy):
    def start(stack, *words):
        options = ["--scheduler-file", tmp_path / "scheduler.json", "--host", "127.0.0.1", "--no-dashboard"]
        command = [sys.executable, "-m", "dask", *words, *options, "--dashboard-address", "127.0.0.1:0"]
        process = stack.enter_context(subprocess.Popen(command, env=spy, cwd=tmp_path, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        return str(process.pid)

    from distributed import Client

    with contextlib.ExitStack() as stack:
        start(stack, "scheduler", "--port", "0")
        workers = {start(stack, "worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".") for _ in range(2)}
        wait_for((tmp_path / "scheduler.json").exists)
        with Client(scheduler_file=tmp_path / "scheduler.json") as client:
            client.wait_for_workers(2, timeout=60)
            words = ("sweep", *town, "--predictor", "last", "--scheduler", client.scheduler.address, "--json")
        assert_equal_to_simulate(town, anchorctl(*words, *GRID)["runs"], predictor="last")
        anchorctl(*words, "--strategies", "spy:first_sites", "--anchors", "1-12", "--seeds", "0-3", env=spy)
    assert set((tmp_path / "ran").read_text().split()) == workers


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--anchors", "5-2"), "cannot read '5-2'"),
        (("--anchors", "2,13"), "only 12 sites"),
        (("--anchors", 2, "--alphas", "1.5"), "α from 0 to 1"),
        (("--anchors", 2, "--out", "runs.xlsx"), ".csv or .parquet"),
    ],
)
def test_a_bad_sweep_is_refused(anchorctl, town, words, message):
    assert message in anchorctl("sweep", *town, *words, status=2).stderr


def test_reproduce_draws_nine_figures_and_judges_claims_by_the_runs(anchorctl, town, tmp_path):
    from matplotlib.image import imread

    result = anchorctl("reproduce", *town, "--max-anchors", 3, "--jobs", 1, "--out", tmp_path, "--json")
    assert [os.path.basename(path) for path in result["figures"]] == [f"figure-{k:02}.png" for k in range(2, 11)]
    assert all(imread(path)[50:340, 80:480, :3].min() < 0.5 for path in result["figures"])
    claims = {claim["subject"]: claim for claim in result["claims"]}
    # In two rows of six, nobody is over 4 hops from the middle, and 3 random anchors of 12 change three times in four.
    assert claims["Latency with the core alone"]["agrees"] is False
    assert claims["Anchors for 5 hops: greedy-average"]["measured"] == "1"
    assert 70 < float(claims["Share redeployed each slot: random"]["measured"].rstrip(" %")) < 95
    assert claims["The order of f3"]["measured"] in (tmp_path / "claims.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("knee", "ours", "agrees"), [(0.335, 1, True), (0.65, 99, False)])
def test_a_claim_agrees_only_with_the_papers_numbers(knee, ours, agrees):
    common = {"anchors": 10, "f1": 5, "f3": 0, "redeployed": 0, "plan_seconds": 1}
    by_alpha = [{**common, "alpha": a, "f1": 9 if a < knee else 5} for a in (0.1, 0.33, 0.34, 0.5, 0.6, 0.7, 0.9)]
    f3 = {"centralized": 0, "overhead-aware": ours, "greedy-average": 3, "greedy-percentile": 2, "static-kmeans": 4}
    f3.update({"kmeans-greedy": 6, "modularity-greedy": 5, "kmeans": 7, "random": 8})
    by_anchors = [{**common, "strategy": name, "f3": value} for name, value in f3.items()]
    verdicts = {claim.subject: claim.agrees for claim in compare(by_alpha, by_anchors, in_hops=True)}
    assert (verdicts["The knee in α"], verdicts["The order of f3"]) == (agrees, agrees)


def assert_truetype(path):
    assert b"/FontFile2" in path.read_bytes() and b"/Type3" not in path.read_bytes()


def test_predictors_and_reacting_are_axes_and_seeds_give_means_and_intervals(anchorctl, town, tmp_path):
    words = ("--anchors", "2,3", "--predictors", "last,oracle", "--reacting", "off,on", "--seeds", "0-2", "--jobs", 1)
    outputs = ("--plot", tmp_path / "runs.pdf", "--out", tmp_path / "runs.parquet")
    result = anchorctl("sweep", *town, *words, *outputs, "--json")
    assert (len(result["runs"]), len(result["means"])) == (24, 8)
    for mean in result["means"]:
        setting = {key: mean[key] for key in ("anchors", "predictor", "react")}
        f3 = [anchor_core.simulate(town[1], town[3], seed=seed, **setting).means["f3"] for seed in range(3)]
        assert mean["f3"] == pytest.approx(statistics.fmean(f3))
        assert mean["f3_ci95"] == pytest.approx(4.3027 * statistics.stdev(f3) / 3**0.5, rel=1e-4)  # Student's table.
    assert_truetype(tmp_path / "runs.pdf")


def test_reproduce_adds_the_users_strategy_to_the_figures(anchorctl, town, tmp_path, spy):
    words = ("reproduce", *town, "--max-anchors", 2, "--jobs", 1, "--strategies", "spy:first_sites", "--react")
    anchorctl(*words, "--out", tmp_path, "--format", "svg", env=spy)
    assert ["spy:first_sites" in path.read_text() for path in sorted(tmp_path.glob("*.svg"))] == [False] * 4 + [
        True
    ] * 5
    assert {row["react"] for row in csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())} == {"True"}
