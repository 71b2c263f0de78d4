"""Which rows go into each batch, and the place that has been reached in every source."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from torch_af2ba.learning.mixing.limits import Limits, capped
from torch_af2ba.learning.mixing.order import stratified
from torch_af2ba.learning.mixing.sources import Source, Stream, Ticket

# Probes look at most this many rows ahead in a stream, since those rows wait in memory.
_LOOKAHEAD = 128
_ROUNDING = 1e-9


class Draws:
    """Every rank draws the batches of all ranks, and keeps its own part, so they share one state.

    A loader with workers draws batches before they are used. Those wait here, and come again if the
    loader is abandoned or the run is resumed.

    Attributes:
        wanted: The shares to draw by, before the cap on repeats.
        used: The batches that have been trained on, and `trained` their rows from each source.
        taken: The rows drawn from each source, with those that wait.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        wanted: Tensor,
        limits: Limits,
        batch_size: int,
        ranks: tuple[int, int],
        seed: int,
    ) -> None:
        self.sources, self.wanted, self._limits, self.seed = sources, wanted, limits, seed
        self.rank, self.world_size = ranks
        self.width = batch_size * self.world_size
        self.used = self._end = 0
        self.trained, self.taken, self._previewed = ([0] * len(sources) for _ in range(3))
        self._waiting: deque[list[tuple[int, int]]] = deque()
        self._ceilings: Tensor | None = None

    def shares(self) -> Tensor:
        """The wanted shares, within the cap as it stood for the latest batch."""
        shares = self.wanted if self._ceilings is None else capped(self.wanted, self._ceilings)
        return shares / shares.sum()

    def plan(self, steps: int) -> None:
        """Spread the repeats over so many more batches. It raises if the rows cannot last."""
        self._end = self.used + steps
        if steps > len(self._waiting):
            self._capped()

    def batches(self, steps: int) -> Iterator[list[Ticket]]:
        """This rank's part of the next batches, from the first that has not been used."""
        self.plan(steps)
        for number in range(self.used, self.used + steps):
            if number - self.used == len(self._waiting):
                self._waiting.append(self._draw(number))
            own = self._waiting[number - self.used][self.rank :: self.world_size]
            yield [(source, self.sources[source].key(place)) for source, place in own]

    def mark_used(self, batches: int) -> None:
        for _ in range(min(batches, len(self._waiting))):
            self.used += 1
            for source, place in self._waiting.popleft():
                self.trained[source] = place + 1
                if isinstance(stream := self.sources[source], Stream):
                    stream.release(place + 1)

    def can_preview(self, source: int, rows: int) -> bool:
        """Only a stream that cannot start again ever lacks rows."""
        stream = self.sources[source]
        if not isinstance(stream, Stream):
            return True
        return stream.reaches(self._preview_start(source, rows) + rows * self.world_size - 1)

    def preview(self, source: int, rows: int) -> list[Ticket]:
        """Rows for a probe: those that a larger share would bring next. Training gets them too."""
        start = self._preview_start(source, rows)
        end = self._previewed[source] = start + rows * self.world_size
        places = range(start + self.rank, end, self.world_size)
        return [(source, self.sources[source].key(place)) for place in places]

    def distinct_rows(self, source: int) -> int:
        """The most different rows that the probes can have met."""
        return self.sources[source].size or self.taken[source] + _LOOKAHEAD

    def _preview_start(self, source: int, rows: int) -> int:
        start = max(self._previewed[source], taken := self.taken[source])
        too_far = start + rows * self.world_size > taken + _LOOKAHEAD
        return taken if too_far and isinstance(self.sources[source], Stream) else start

    def _draw(self, number: int) -> list[tuple[int, int]]:
        """The source and the place of each row."""
        while True:
            chosen = stratified(self._capped(), self.width, self.seed, "batch", number)
            if not any([self._finds_end(*pair) for pair in Counter(chosen).items()]):  # noqa: C419
                break
        batch = []
        for source in chosen:
            batch.append((source, self.taken[source]))
            self.taken[source] += 1
        return batch

    def _finds_end(self, source: int, rows: int) -> bool:
        """A stream that turns out to end has a cap from now on, so the batch is drawn again."""
        if not isinstance(stream := self.sources[source], Stream):
            return False
        before = stream.size, stream.can_repeat
        stream.reaches(self.taken[source] + rows - 1)
        return before != (stream.size, stream.can_repeat)

    def _capped(self) -> Tensor:
        to_come = max(self._end - self.used - len(self._waiting), 1) * self.width
        ceilings = self._limits.ceilings(self.sources, self.taken, to_come)
        shares = capped(self.wanted, ceilings)
        if (total := float(shares.sum())) < 1 - _ROUNDING:
            cause = (
                "An iterator cannot start again: pass a list, or an object with __iter__."
                if not all(source.can_repeat for source in self.sources)
                else f"Raise max_repeats, which is {self._limits.max_repeats}, or take fewer steps."
            )
            raise ValueError(
                f"The run needs {to_come} more rows, but the sources can give only "
                f"{round(total * to_come)}. {cause}"
            )
        self._ceilings = ceilings
        return shares

    def state_dict(self) -> dict[str, Any]:
        return {
            "wanted": self.wanted.clone(),
            "ceilings": self._ceilings,
            "used": self.used,
            "trained": list(self.trained),
            "taken": list(self.taken),
            "previewed": list(self._previewed),
            "waiting": [list(batch) for batch in self._waiting],
            "ends": [(source.size, source.can_repeat) for source in self.sources],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for source, place, end in zip(self.sources, state["trained"], state["ends"], strict=True):
            if isinstance(source, Stream):
                source.seek(place)
                source.size, source.can_repeat = end
        self.wanted, self.used = state["wanted"].cpu().clone(), state["used"]
        self._ceilings = None if state["ceilings"] is None else state["ceilings"].cpu()
        self.trained, self.taken = list(state["trained"]), list(state["taken"])
        self._previewed, self._waiting = list(state["previewed"]), deque(state["waiting"])
        # Batches of another size cannot be used, so their rows are drawn afresh.
        if self._waiting and len(self._waiting[0]) != self.width:
            self.taken, self._waiting = list(self.trained), deque()
