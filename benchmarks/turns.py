"""Two programs under load at once, of which only one may run at a time.

A shared machine's speed can change within seconds. Short turns give both the same one.
"""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

EVEN_TURNS = (0.2, 0.2)


def turn_about(first, second, seconds, turns=EVEN_TURNS):
    """Each is a contender, and `turns` has the seconds of their turns. Returns their runs."""
    waits = list(zip((second.program.pid, first.program.pid), turns, strict=True))
    with ThreadPoolExecutor() as threads:
        runs = [threads.submit(each.load, seconds) for each in (first, second)]
        while not all(run.done() for run in runs):
            for waiting, turn in waits:
                os.kill(waiting, signal.SIGSTOP)
                try:
                    time.sleep(turn)
                finally:
                    os.kill(waiting, signal.SIGCONT)
    return [run.result() for run in runs]
