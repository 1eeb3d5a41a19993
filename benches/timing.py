"""Timing a call, for ratios against a peer in the same run."""

import os
import time


def processor_time():
    """That of this process and of the children that it has waited for."""
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def best_time(call, *, repeats=3, warm_up=True, clock=time.perf_counter):
    """The shortest of `repeats` timings of `call`, in seconds."""
    if warm_up:
        call()
    times = []
    for _ in range(repeats):
        started = clock()
        call()
        times.append(clock() - started)
    return min(times)
