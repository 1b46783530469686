"""Where a sweep's runs happen: in this process, on local cores, or on a Dask cluster."""

from __future__ import annotations

import importlib.util
import io
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, NamedTuple

from anchor_core.errors import InputError
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.run import play, summarise
from anchor_core.simulation.tape import read_rounds
from anchor_core.topology import Topology

Finished = Iterator[tuple[int, dict[str, Any]]]  # each job's place in the list, and its summary, as they finish
_CONNECT_SECONDS = 10
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Job(NamedTuple):
    tape: Path
    settings: PlanSettings
    react: bool


def run_job(topology: Topology, tape: Path | bytes, settings: PlanSettings, react: bool) -> dict[str, Any]:
    with io.BytesIO(tape) if isinstance(tape, bytes) else open(tape, "rb") as file:
        # The thread's own time, since other runs share the cores.
        return summarise(play(topology, read_rounds(file), settings, time.thread_time, react))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(topology: Topology, jobs: Sequence[Job], processes: int) -> Finished:
    if min(processes, len(jobs)) <= 1:
        for i, job in enumerate(jobs):
            yield i, run_job(topology, *job)
        return
    # Unlike the standard pool, loky's takes a notebook's functions, and does not run the user's script again.
    import loky

    one_thread = {name: os.environ.get(name, "1") for name in _THREAD_LIMITS}  # The workers fill the cores already.
    start = pickle.dumps(topology), os.getpid()
    pool = loky.ProcessPoolExecutor(
        min(processes, len(jobs)), initializer=_start_worker, initargs=start, env=one_thread
    )
    try:
        resource_tracker.ensure_running()  # If the first worker started it, that would clear the mask.
        # Workers inherit the mask, so that Ctrl-C, which reaches them all, is this process's alone to answer.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            futures = {pool.submit(_run_in_worker, job): i for i, job in enumerate(jobs)}
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BaseException as error:
        pool.shutdown(kill_workers=True)
        if isinstance(error, BrokenProcessPool):
            raise InputError("a worker died, perhaps out of memory; run again with fewer --jobs to resume") from None
        raise
    finally:
        pool.shutdown()


_topology: Topology


def _start_worker(topology: bytes, parent: int) -> None:
    global _topology
    _topology = pickle.loads(topology)

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run_in_worker(job: Job) -> dict[str, Any]:
    return run_job(_topology, *job)


def connect(address: str) -> Any:
    """A Dask client, to be used as a context manager."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask; run pip install ".[dask]" in the checkout') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`") from None
    if not client.nthreads():
        warnings.warn(f"waiting for workers; start some with `dask worker {address}`", stacklevel=2)
    return client


def run_on_dask(topology: Topology, jobs: Sequence[Job], client: Any) -> Finished:
    """The workers need ryu-anchor and any plug-in, but none of the files."""
    import distributed

    client.wait_for_workers(1)
    for worker, found in client.run(importlib.util.find_spec, "anchor_core").items():
        if found is None:
            raise InputError(f"the Dask worker at {worker} cannot run the simulator; install ryu-anchor there")

    # Unlike scattered data, a task's result is made again when the worker that held it is lost.
    def held(value: bytes) -> Any:
        return client.submit(bytes, value, pure=False)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        network = client.submit(pickle.loads, pickle.dumps(topology), pure=False)
        tapes = {path: held(path.read_bytes()) for path in {job.tape for job in jobs}}
    futures = {
        client.submit(run_job, network, tapes[job.tape], job.settings, job.react, pure=False): i
        for i, job in enumerate(jobs)
    }
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
    except (distributed.KilledWorker, CancelledError, OSError) as error:
        raise InputError(f"the Dask cluster failed ({error}); run the same sweep again to resume") from None
