"""The progress bar, which lives on the host."""

import threading
from typing import Any

import numpy as np

# Seconds between updates. A call to the host costs far more than a small problem's step.
INTERVAL = 0.1


class Bar:
    """It belongs to a compiled solve, so it opens anew each time that the solve runs."""

    def __init__(self) -> None:
        self._shown: Any = None
        self._lock = threading.Lock()
        self._finished: dict[int, int] = {}
        self._lowest = np.inf

    def show_step(self, nit: int, fun: float, optimality: float, is_last: bool) -> None:
        with self._lock:
            if nit == 0 and not (is_last and self._shown is not None):
                self._open(None, " steps")
            self._update(nit, _figures("cost", fun, optimality), is_last)

    def show_piece(
        self, solves: int, pieces: int, devices: int, device: int, piece: int, *best: float
    ) -> None:
        """Show a batch's progress, after a device has finished one of its pieces."""
        with self._lock:
            if piece == 0 and (self._shown is None or device in self._finished):
                self._open(solves, " solves")
            self._finished[device] = piece + 1
            done, whole = sum(self._finished.values()), pieces * devices
            self._update(solves * done // whole, self._if_lowest(*best), done == whole)

    def add_solves(self, count: int, total: int, *best: float) -> None:
        """`best` is the lowest cost among them and its optimality, if those are known."""
        if self._shown is None:
            self._open(total, " solves")
        self._update(self._shown.n + count, self._if_lowest(*best), False)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()
            self._shown = None

    def _if_lowest(self, fun: float = np.inf, optimality: float = np.inf) -> str | None:
        if not fun < self._lowest:
            return None
        self._lowest = fun
        return _figures("lowest cost", fun, optimality)

    def _open(self, total: int | None, unit: str) -> None:
        from tqdm.auto import tqdm  # Here, because it is slow to import.

        self.close()  # The run before may have been interrupted.
        self._shown = tqdm(total=total, unit=unit, mininterval=INTERVAL, miniters=0)
        self._finished, self._lowest = {}, np.inf

    def _update(self, count: int, figures: str | None, is_last: bool) -> None:
        if self._shown is None:
            return
        if figures:
            self._shown.set_postfix_str(figures, refresh=False)
        self._shown.update(count - self._shown.n)
        if is_last:
            self.close()


def _figures(name: str, fun: float, optimality: float) -> str:
    return f"{name} {fun:.6g}, optimality {optimality:.2g}"
