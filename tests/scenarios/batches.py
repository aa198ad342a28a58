"""What the job queues' scenarios have in common. Jobs leave their trace in a file, out of the cluster's reach."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

URL = f"redis://127.0.0.1:{os.environ['PORT']}"
BATCH = 25
TRACE = Path("trace")


def job(number):
    with TRACE.open("a") as trace:
        trace.write(f"{number}\n")
    return number * 2


def wait_until(condition):
    deadline = time.monotonic() + 80
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def batches():
    """Gives each batch's numbers, and checks the trace when it is asked for the next."""
    done = 0
    for _ in sys.stdin:
        yield range(done, done + BATCH)
        done += BATCH
        assert sorted(map(int, TRACE.read_text().split())) == list(range(done))
        print(done, flush=True)


@contextlib.contextmanager
def worker(*arguments):
    with open("worker.log", "w") as log:
        process = subprocess.Popen([sys.executable, "-m", *arguments], stdout=log, stderr=log)
    try:
        yield
        assert process.poll() is None
        assert "Traceback" not in Path("worker.log").read_text()
    except BaseException:
        print(Path("worker.log").read_text()[-3000:], file=sys.stderr)
        raise
    finally:
        process.terminate()
        # RQ's own shutdown can wait a minute for its pub/sub thread, whatever the server.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.kill()
