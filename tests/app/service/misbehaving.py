"""What a worker's child process is asked to do in tests. It imports nothing heavy, so that the child starts quickly."""

import os
import signal
import sys
import time


def describe():
    print("a result, as a library might print one", file=sys.stderr)
    return os.getpid(), os.nice(0)


def hang():
    time.sleep(600)


def crash():
    os.kill(os.getpid(), signal.SIGKILL)


def raise_a_result():
    raise ArithmeticError("p = 0.93")


if __name__ == "__main__":
    from app.worker.child import Child
    from tests.app.service import misbehaving

    child = Child(10)
    print(child.call(misbehaving.describe, (), 60, lambda _: None)[0], flush=True)
    child.call(misbehaving.hang, (), 600, lambda _: None)
