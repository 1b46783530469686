import importlib.util

import numpy as np
import pytest

from anchor_core.mobility.lstm import INPUTS, Model, read_model
from anchor_core.mobility.places import Places


@pytest.fixture
def torch(need):
    need(importlib.util.find_spec("torch"), "needs the train extra")
    return importlib.import_module("torch")


def write(path, rows):
    path.write_text("time,id,x,y\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("shipped", [True, False])
def test_numpy_and_torch_give_the_same_output(torch, tmp_path, shipped):
    from anchor_core.mobility.training import Network

    torch.manual_seed(0)
    network = Network()
    if shipped:
        network.load_state_dict({name: torch.tensor(array) for name, array in read_model().weights.items()})
    weights = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
    (tmp_path / "model").write_bytes(Model(5.0, weights, Places.none()).to_bytes())
    sequence = torch.randn(4, 300, INPUTS)
    ours = read_model(tmp_path / "model").forward(sequence.numpy())
    assert (network.lstm.num_layers, network.lstm.hidden_size) == (2, 50)
    np.testing.assert_allclose(ours, network(sequence).detach().numpy(), atol=2e-5)
    sequence[:, :, 20:] = 0
    short = read_model(tmp_path / "model").forward(sequence.numpy()[:, :, :20])
    np.testing.assert_allclose(short, network(sequence).detach().numpy(), atol=2e-5)


def test_errors_are_root_mean_square_distances_over_the_same_samples(anchorctl, tmp_path):
    # Fixes at 0, 5 and 10 s have a sequel. The vehicle that returns at 60 s is a new trip, of one fix.
    trace = write(
        tmp_path / "t.csv", [(t, "a", 1000 + x, 1000) for t, x in [(0, 0), (5, 30), (10, 70), (15, 70), (60, 9)]]
    )
    result = anchorctl("forecast", "--trace", trace, "--json")
    assert result["samples"] == 3 and set(result["rmse"]) == {"lstm", "velocity", "last"}
    assert result["rmse"]["last"] == pytest.approx(((30**2 + 40**2 + 0) / 3) ** 0.5)
    assert result["rmse"]["velocity"] == pytest.approx(((30**2 + 10**2 + 40**2) / 3) ** 0.5)
    assert "--slot-seconds" in anchorctl("forecast", "--trace", trace, "--slot-seconds", 1, status=2).stderr


def test_handovers_foreseen_false_alarms_and_the_objective(anchorctl, tmp_path):
    # Stations at 1000 and 1400 m: with 2 dB of hysteresis, a vehicle going east hands over at 1213 m.
    (tmp_path / "stations").write_text("west 1000 1000\neast 1400 1000\n")
    paths = {
        "steady": [1050, 1150, 1250],
        "steady too": [1060, 1160, 1260],
        "brakes": [1050, 1150, 1160],
        "starts": [1150, 1150, 1250],
        "starts too": [1140, 1140, 1250],
    }
    trace = write(tmp_path / "t.csv", [(5 * k, name, xs[k], 1000) for k in range(3) for name, xs in paths.items()])
    words = ["--trace", trace, "--topology", tmp_path / "stations", "--shadowing", 0, "--anchors", 2]
    result = anchorctl("forecast", *words, "--json")
    assert result["handovers"] == 4
    assert (result["foreseen"]["velocity"], result["foreseen"]["last"]) == (0.5, 0)
    assert (result["false_alarms"]["velocity"], result["false_alarms"]["last"]) == (pytest.approx(1 / 3), None)
    # Slot 1 costs 0.25 for starting both anchors. Slot 2 costs 0.5 if a UE is off its anchor, and 0.05 a move.
    expected = {"last": (0.25 + 0.5) / 2, "velocity": (0.25 + 0.5 + 0.15) / 2, "oracle": (0.25 + 0.2) / 2}
    assert {name: result["objective"][name] for name in expected} == pytest.approx(expected)
    assert "50.0%" in anchorctl("forecast", *words).stdout


def test_training_learns_where_the_road_turns(torch, anchorctl, tmp_path):
    def corner(name, seed):
        rng, rows = np.random.default_rng(seed), []
        for car in range(120):
            driven = rng.uniform(-300, -150) + rng.uniform(9, 11) * np.arange(40)
            rows += [(t, car, 2000 + min(metres, 0), 2000 + max(metres, 0)) for t, metres in enumerate(driven)]
        return write(tmp_path / name, rows)

    model = tmp_path / "model.bin"
    anchorctl("train", "--trace", corner("a.csv", 1), "--out", model, "--slot-seconds", 4, "--epochs", 8)
    result = anchorctl("forecast", "--trace", corner("b.csv", 2), "--model", model, "--json")
    assert result["horizon"] == 4
    # Nothing in a vehicle's own past announces the corner, which is most of `velocity`'s error.
    assert result["rmse"]["lstm"] < 0.65 * result["rmse"]["velocity"]


def test_training_that_cannot_work_loses_no_file(torch, anchorctl, tmp_path):
    trace, model = write(tmp_path / "t.csv", [(0, "a", 1000, 1000), (5, "a", 1050, 1000)]), tmp_path / "model"
    model.write_text("old")
    assert "only 1 rows" in anchorctl("train", "--trace", trace, "--out", model, status=2).stderr
    assert "being read" in anchorctl("train", "--trace", trace, "--out", trace, status=2).stderr
    assert model.read_text() == "old" and sorted(tmp_path.iterdir()) == [model, trace]


def test_trained_on_cologne_at_night_the_error_in_the_morning_is_under_044_of_last(torch, anchorctl, shared, tmp_path):
    folder, model = shared / "data/cologne-centre", tmp_path / "model.npz"
    anchorctl("train", "--trace", folder / "4am.csv", "--trace", folder / "5am.csv", "--out", model)
    rmse = anchorctl("forecast", "--trace", folder / "7am.csv", "--model", model, "--json")["rmse"]
    assert rmse["last"] == pytest.approx(46.8, abs=0.5)  # As measured by an independent implementation.
    assert rmse["lstm"] <= 0.44 * rmse["last"]


@pytest.mark.parametrize(
    "trace", [["cologne-centre/7am.csv"], ["cologne-rush/rush.tr.xz", "--until-time", 28900]], ids=["1 Hz", "5 s"]
)
def test_the_shipped_model_beats_velocity_on_cologne(anchorctl, shared, trace):
    rmse = anchorctl("forecast", "--trace", shared / "data" / trace[0], *trace[1:], "--json")["rmse"]
    assert rmse["lstm"] < rmse["velocity"] < rmse["last"]
