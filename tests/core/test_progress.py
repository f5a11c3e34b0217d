"""The bar of a long fit, and stopping one."""

import signal
import sys
import threading
import types

import jax
import numpy as np
import pytest

import statespace as ss
from statespace.core.runtime import progress
from statespace.extend import run_compiled
from tests.zoo import LocalLevel, level_data

ENGINE = ss.AdaptiveMH(draws=100, warmup=100, chains=2, thin=10**7)


def interrupted(**options):
    """Press Ctrl-C once the chains have taken some steps. Returns the threads that do not then end."""
    sent, before, advance = [], set(threading.enumerate()), progress.Reporter.advance

    def watch(report, count=1):
        advance(report, count)
        if report.done > 100_000 and not sent:
            sent.append(True)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress.Reporter, "advance", watch)
        patch.setattr(progress, "PATIENCE", 0.0)
        patch.setattr(progress, "REFRESH", 0.01)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
        try:
            with pytest.raises(KeyboardInterrupt):
                ss.fit(LocalLevel(), level_data(), ENGINE, **options)
        finally:
            signal.signal(signal.SIGINT, handler)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    return set(threading.enumerate()) - before


def test_ctrl_c_ends_the_chains_and_a_terminal_has_shown_their_steps(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "160")
    assert not interrupted()
    assert "of 2,000,000,200 steps" in capsys.readouterr().err
    assert not interrupted(progress=False)
    assert not capsys.readouterr().err


def test_a_notebook_gets_a_bar_of_plain_html_and_a_pipe_gets_none(capsys, monkeypatch):
    assert not interrupted()
    assert not capsys.readouterr().err
    shown = []
    display = types.SimpleNamespace(HTML=str, display=lambda *_, **__: types.SimpleNamespace(update=shown.append))
    monkeypatch.setitem(
        sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    assert not interrupted()
    assert any(text.startswith("AdaptiveMH on LocalLevel <progress value=") for text in shown)
    assert shown[-1] == ""


@pytest.mark.filterwarnings("ignore::statespace.core.errors.ConvergenceWarning")
def test_chains_in_stretches_are_those_of_one_compiled_call():
    engine, target = (
        ss.AdaptiveMH(draws=150, warmup=30, chains=2, thin=2),
        ss.Target(LocalLevel(), level_data(), ss.Kalman()),
    )
    whole, fit = (
        run_compiled(ss.AdaptiveMH.run, engine, target, jax.random.key(3)),
        ss.fit(target.model, target.data, engine, 3),
    )
    for name, draws in fit.draws.items():
        np.testing.assert_allclose(draws, whole.draws[name], rtol=1e-8)
