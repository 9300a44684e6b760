"""What the host keeps for each solve: its steps, its latest values and its count of calls.

A compiled solve carries only the record's number, which is called its ticket. A call whose ticket
is not positive belongs to no solve, and starts from nothing.
"""

import itertools
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from jaxopt_course.differences.basis import InBasis
from jaxopt_course.tracing.recent import Recent

# A batch under `vmap` has a record for each solve. One that is dropped loses only its count.
MOST_RECORDS = 2**15
# Values are kept only for the few solves that have run last.
MOST_MEMORIES = 4
LARGEST_TICKET = int(np.iinfo(np.int32).max)

Memory = dict[Hashable, list[np.ndarray]]  # A function's outputs by its inputs, oldest first.


@dataclass
class Record:
    calls: int = 0
    basis: InBasis = field(default_factory=InBasis)
    lock: threading.Lock = field(default_factory=threading.Lock)


_records: Recent[Record] = Recent(MOST_RECORDS)
_memories: Recent[Memory] = Recent(MOST_MEMORIES)
_numbers = itertools.count()


def record_of(ticket: int) -> tuple[Record, Memory]:
    if ticket <= 0:
        return Record(), {}
    return _records.get(ticket, Record), _memories.get(ticket, dict)


def new_ticket(earlier: int = 0) -> int:
    """It takes over the calls that were made in preparing the solve, under an `earlier` one."""
    ticket, before = next(_numbers) % LARGEST_TICKET + 1, _records.get(abs(int(earlier)), Record)
    if before.calls:
        _records.get(ticket, Record).calls, before.calls = before.calls, 0
    return ticket


def ticket_after(calls: int) -> int:
    """One that belongs to no solve, and passes this count on to the first that follows it."""
    ticket = new_ticket()
    _records.get(ticket, Record).calls = calls
    return -ticket


def count_calls(ticket: int) -> int:
    """The count so far. The values are let go."""
    record, memory = record_of(int(ticket))
    memory.clear()
    return record.calls
