"""Importing kikuchipy and orix, which compile their numerics the first time that they are imported.

numba compiles on one core, so while this process compiles orix, two others compile kikuchipy and
tmwidgets. Their program is `workflow.rehearsal`.
"""

import gc
import importlib
import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from tmwidgets.support.memory import available_memory

# The modules whose import brings in all that these libraries compile on import.
ORIX = ("orix.quaternion.quaternion",)
KIKUCHIPY = ("kikuchipy.signals.ebsd", "kikuchipy.signals.ebsd_master_pattern")
PROGRAM, PACKAGES = "tmwidgets.workflow.rehearsal", ("kikuchipy", "tmwidgets")
# Seconds. Another process that has not finished by then is taken to be stuck.
PATIENCE = 600
# The peaks of the three processes, with a margin.
BYTES_FOR_ALL = 1_800_000_000
OBJECTS_PER_COLLECTION = 500_000

#: Whether to say that numba is compiling. None says so only where a person is reading.
shows_notice: bool | None = None
_one_thread = threading.RLock()


def prepare() -> None:
    """Import the libraries. Only the first call in a process does anything."""
    with _one_thread:
        _import_libraries()


@cache
def _import_libraries() -> None:
    is_new = KIKUCHIPY[0] not in sys.modules
    with seldom_collecting_garbage(), ExitStack() as until_imported:
        lock = cache(partial(_take_lock, until_imported))
        with ExitStack() as others:
            queued: list[str] = []
            _import(ORIX, cache(lambda: queued.extend(_start_others(others) if lock() else ())))
            _start(queued, others)
        _import(KIKUCHIPY, lock)
        if is_new:  # No signal exists yet, which would then be kept for ever
            gc.freeze()  # Modules last anyway, and searching them takes a second as Python ends
    from numba.core import event

    event.register("numba:compile", _listener(_announce_our_kernels))


def _import(modules: Sequence[str], before_compiling: Callable[[], object]) -> None:
    from numba.core import event

    with event.install_listener("numba:compile", _listener(lambda _: before_compiling())):
        for module in modules:
            importlib.import_module(module)


@contextmanager
def seldom_collecting_garbage() -> Iterator[None]:
    """Imports make a million objects and next to no garbage, so searching for it is time lost."""
    usual = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _listener(react: Callable[[Any], object]) -> Any:
    """Calls ``react`` with each function that numba does not find in its cache."""
    from numba.core.event import Listener

    class OnStart(Listener):
        def on_start(self, event: Any) -> None:
            react(event.data["dispatcher"])

        def on_end(self, event: Any) -> None:
            pass

    return OnStart()


def _take_lock(stack: ExitStack) -> bool:
    """Two processes that write one function's cache at once can leave it corrupt."""
    import pooch
    from filelock import FileLock

    _notice()
    with suppress(OSError, NotImplementedError):  # The import must go on without it
        stack.enter_context(FileLock(pooch.os_cache("tmwidgets") / "compiling.lock", PATIENCE))
        return True
    return False


def _start_others(stack: ExitStack) -> Sequence[str]:
    """Returns the packages that must wait for a core. The slowest, kikuchipy, shares none."""
    from dask.system import cpu_count

    packages = PACKAGES if _can_afford_others() else ()
    _start(packages[: cpu_count() - 1], stack)
    return packages[cpu_count() - 1 :]


def _start(packages: Sequence[str], stack: ExitStack) -> None:
    for package in packages:
        with suppress(OSError):
            stack.enter_context(_compiling(package))


def _can_afford_others() -> bool:
    from dask.system import cpu_count  # It knows of affinity and of containers' quotas

    # In a frozen program, or one that embeds Python, the executable is that program.
    is_python = Path(sys.executable or "").name.startswith("python") and not hasattr(sys, "frozen")
    return (
        is_python
        and os.environ.get("TMWIDGETS_COMPILE_WORKERS") != "0"
        and multiprocessing.parent_process() is None  # A pool's worker has only its own core
        and cpu_count() > 1
        and available_memory() > BYTES_FOR_ALL
    )


@contextmanager
def _compiling(package: str) -> Iterator[None]:
    """A process to wait for. What it fails to compile is compiled when it is first needed."""
    paths = os.pathsep.join(str(Path(each).absolute()) for each in sys.path)
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", PROGRAM, package],
        env=os.environ | {"PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    try:
        yield
        with suppress(subprocess.TimeoutExpired):
            process.wait(PATIENCE)
    finally:
        process.kill()
        process.wait()


def _announce_our_kernels(function: Any) -> None:
    if str(getattr(function, "__module__", "")).startswith("tmwidgets."):
        _notice()


@cache
def _notice() -> None:
    """Once in a process. A script's log and a notebook that is run in batch are left alone."""
    stream, is_read = sys.stderr, shows_notice
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    with suppress(OSError, ValueError, AttributeError):  # A closed stream must not stop numba
        if is_read is None and hasattr(shell, "kernel"):
            # Only a front end with a person at it answers input(). It shows stderr as a fault.
            stream, is_read = sys.stdout, shell.kernel._allow_stdin  # type: ignore[union-attr]
        if stream.isatty() if is_read is None else is_read:
            message = "tmwidgets: compiling numerics that are used for the first time."
            print(message, file=stream, flush=True)
