"""A cache that forgets what has gone unused for longest."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    def __init__(self, capacity: int, on_drop: Callable[[T], None] = lambda _: None) -> None:
        self._capacity, self._on_drop = capacity, on_drop
        self._entries: OrderedDict[Hashable, T] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The entry for the key, made now if there is none."""
        with self._lock:
            entry = self._entries.get(key)
            if entry is not None:
                self._entries.move_to_end(key)
                return entry
        entry = make()
        with self._lock:
            entry = self._entries.setdefault(key, entry)
            while len(self._entries) > self._capacity:
                self._on_drop(self._entries.popitem(last=False)[1])
        return entry
