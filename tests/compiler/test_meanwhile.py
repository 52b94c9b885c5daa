import threading

import pytest

from jaxmpc.compiler.meanwhile import beside_chores, meanwhile


def test_a_chore_runs_once_on_the_callers_thread_while_the_work_waits():
    done, threads = threading.Event(), []
    with meanwhile(lambda: (threads.append(threading.current_thread()), done.set())):
        assert beside_chores(done.wait, 60)
        assert beside_chores(threading.current_thread) is threading.current_thread()
    assert threads == [threading.current_thread()]


def test_a_chore_is_done_without_a_compilation_but_not_after_an_error():
    done = []
    with meanwhile(lambda: done.append("first")):
        assert not done
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: done.append("second")):
        raise ZeroDivisionError
    assert done == ["first"]
