import subprocess
import sys

AFTER_FORK = """
import os, signal, numpy as np, jlstream
project, vectors = jlstream.Projection(input_dim=1024, seed=1), np.ones((600, 1024), "f4")
expected = project(vectors, threads=2)
if os.fork() == 0:
    signal.alarm(60)
    os._exit(not np.array_equal(project(vectors, threads=2), expected))
print(os.wait()[1])
"""


def test_threads_still_work_in_a_forked_child():
    assert subprocess.check_output([sys.executable, "-c", AFTER_FORK], text=True) == "0\n"
