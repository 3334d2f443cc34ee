"""One bar for a whole call."""

import threading

import pytest
import tqdm.auto

import bromwich as bw


@pytest.fixture
def bars(monkeypatch):
    """For each bar that is opened, the texts that it has shown."""
    opened = []

    class Recorded(tqdm.auto.tqdm):
        def __init__(self, **arguments):
            self.texts = []
            opened.append(self.texts)
            super().__init__(**arguments)

        def refresh(self, *arguments, **options):
            self.texts.append(self.desc)

    monkeypatch.setattr(tqdm.auto, "tqdm", Recorded)
    return opened


def test_a_solve_names_its_phases(bars):
    bw.solve(bw.gallery.stokes(12), [0.01, 1, 100], u=[1, 0], progress=True)
    (texts,) = bars
    assert len(set(texts)) > 3 and texts[-1] == "done"


def test_calls_within_a_call_share_its_bar(bars):
    bw.sweep(bw.gallery.stokes_family(4), [1, 2, 3], 1, u=[1, 0], progress=True)
    bw.step_response(bw.gallery.stokes(4), progress=True)
    assert len(bars) == 2


def test_reduce_shows_its_error(bars):
    bw.reduce(bw.gallery.stokes_family(4), [(0.5, 2)], (1, 2), u=[1, 0], rtol=1e-4, progress=True)
    (texts,) = bars
    assert any("error" in text for text in texts)


def test_nothing_is_shown_unasked_or_left_behind(bars):
    bw.solve(bw.gallery.chain(5), 1, u=1)
    assert not bars
    with pytest.raises(bw.AccuracyError):
        bw.solve(bw.gallery.chain(5), 1, u=1, rtol=1e-19, atol=0, progress=True)
    assert not any("progress" in thread.name for thread in threading.enumerate())
