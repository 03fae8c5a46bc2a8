"""Run a command and write down what it cost: `_launch.py REPORT LIMIT COMMAND...`.

A process inherits the peak RSS of the one that starts it, so a benchmark that holds data starts
its commands through this small one.
"""

import json
import resource
import subprocess
import sys
import threading
import time
from pathlib import Path

if __name__ == "__main__":
    report, limit, *command = sys.argv[1:]
    start = time.perf_counter()
    child = subprocess.Popen(command)
    # A timer, because waiting with a timeout polls, which would blur short timings.
    timer = threading.Timer(float(limit), child.kill)
    timer.daemon = True
    timer.start()
    status = child.wait()
    seconds = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    Path(report).write_text(json.dumps([status, seconds, peak, usage.ru_inblock * 512]))
