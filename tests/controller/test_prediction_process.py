import numpy as np

from anchor_core.mobility.lstm import read_model
from anchor_core.mobility.tracks import Tracks
from ryu_apps.prediction_process import PredictionProcess


def test_it_gives_the_models_own_answer_also_when_it_has_been_killed(monkeypatch):
    rng, tracks, rows = np.random.default_rng(0), Tracks(), np.arange(7000)
    for second in range(4):
        tracks.add(rows[second:], np.full(7000 - second, second), rng.normal(second * 10, 3, (7000 - second, 2)))
    model, history, elsewhere = read_model(None), tracks.take(rows), PredictionProcess()
    expected, calls_here = model(history, 5), []
    monkeypatch.setattr(type(model), "__call__", lambda *_: calls_here.append(1) or expected)
    for lives in (0, 1):
        elsewhere.keep_running()
        assert np.allclose(elsewhere.predict(model, history, 5), expected, atol=1e-3)
        assert len(calls_here) == lives
        elsewhere.process.kill()
        elsewhere.process.wait()
        assert elsewhere.predict(model, history, 5) is expected
