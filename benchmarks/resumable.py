"""Running many jobs in a worker process, each within a time limit, so that a run can be resumed."""

import json
import multiprocessing
import sys
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

Job = tuple[str, ...]
Work = Callable[..., Any]


def outcomes(
    set_up: Callable[[], Work], jobs: Iterable[Job], seconds: float, log: Path | None
) -> dict[Job, Any]:
    """What `set_up()(*job)` returns for each job, or None if it ran out of time or crashed.

    Each outcome is added to the log as a line of JSON, and a job that is there is not run again.
    """
    lines = log.read_text().splitlines() if log and log.exists() else []
    found = {tuple(job): outcome for job, outcome in map(json.loads, lines)}
    worker = None
    for job in jobs:
        if job in found:
            continue
        print(*job, end="; ", file=sys.stderr, flush=True)
        worker = worker or _Worker(set_up)
        found[job] = worker.run(job, seconds)
        if found[job] is None:
            worker = worker.stop()
        if log:
            with log.open("a") as file:
                print(json.dumps([job, found[job]]), file=file)
    if worker:
        worker.stop()
    return found


class _Worker:
    def __init__(self, set_up: Callable[[], Work]) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(set_up, other_end), daemon=True)
        self.process.start()
        other_end.close()
        self.pipe.recv()  # Setting up is not timed.

    def run(self, job: Job, seconds: float) -> Any:
        self.pipe.send(job)
        try:
            return self.pipe.recv() if self.pipe.poll(seconds) else None
        except EOFError:
            return None

    def stop(self) -> None:
        self.process.kill()
        self.process.join()


def _serve(set_up: Callable[[], Work], pipe: Connection) -> None:
    work = set_up()
    pipe.send("ready")
    while True:
        pipe.send(work(*pipe.recv()))
