"""Which cells of a study need the thorough search, worked out once in each process."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from jaxlik.simulation.chunks import Chunk


class Pilots:
    """A cell's pilot takes the first data sets of its first chunk.

    So its verdict is the same on every worker, in any order of work and for any `reps`.
    """

    def __init__(self) -> None:
        self._verdicts: dict[str, Future[bool]] = {}
        self._lock = threading.Lock()

    def start(
        self, chunks: Sequence[Chunk], run: Callable[[list[Chunk]], list[bool]]
    ) -> list[Future[bool]]:
        """Each chunk's verdict. `run` gets the first chunks of the cells not yet begun."""
        claimed: dict[Future[bool], Chunk] = {}
        with self._lock:
            for chunk in chunks:
                if chunk.cell_id not in self._verdicts:
                    verdict = self._verdicts[chunk.cell_id] = Future()
                    claimed[verdict] = Chunk(chunk.seed, chunk.cell, chunk.cell_id, 0, 0)
            verdicts = [self._verdicts[chunk.cell_id] for chunk in chunks]
        try:
            found = run(list(claimed.values())) if claimed else []
        except BaseException as error:
            for verdict, chunk in claimed.items():
                del self._verdicts[chunk.cell_id]
                verdict.set_exception(error)
            raise
        for verdict, switches in zip(claimed, found, strict=True):
            verdict.set_result(switches)
        return verdicts
