"""The Python client of tinedb, a transactional key-value server.

with tinedb.Client("http://127.0.0.1:7070") as db:
    db.put("seat:1", {"held_by": 7})
"""

# Each call is written once, as a coroutine, in `_client` and `_transaction`. Its request goes
# through `_session`, which decides on resends, to `_network`, which alone does I/O. `_blocking`
# runs the same coroutines on a network that blocks instead of suspending.

from ._blocking import Client, Live, Transaction, Watcher
from ._client import AsyncClient
from ._errors import Error, OutcomeUnknown
from ._following import AsyncLive, AsyncWatcher, Change, Changes, Update
from ._ops import Ops
from ._replies import Commit, Committed, Module, Results, Stats
from ._transaction import AsyncTransaction

__all__ = [
    "AsyncClient",
    "AsyncLive",
    "AsyncTransaction",
    "AsyncWatcher",
    "Change",
    "Changes",
    "Client",
    "Commit",
    "Committed",
    "Error",
    "Live",
    "Module",
    "Ops",
    "OutcomeUnknown",
    "Results",
    "Stats",
    "Transaction",
    "Update",
    "Watcher",
]
