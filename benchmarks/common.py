"""Timing, memory, separate processes and tables."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import psutil

from tests import truth

DETECTORS = {60: truth.detector(), 128: truth.detector(**truth.LARGE)}


def timed(function, *arguments, **options):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def median_time(function, repeats=3):
    return float(np.median([timed(function)[0] for _ in range(repeats)]))


@contextmanager
def peak_memory():
    """Yields the resident GB ``before``, and the ``peak`` so far."""
    process, ended = psutil.Process(), threading.Event()
    seen = SimpleNamespace(before=process.memory_info().rss / 1e9, peak=0.0)

    def watch():
        while not ended.wait(0.02):
            seen.peak = max(seen.peak, process.memory_info().rss / 1e9)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield seen
    finally:
        ended.set()


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def superalloy():
    return truth.superalloy_patterns(truth.SHARED_DATA / "superalloy")
