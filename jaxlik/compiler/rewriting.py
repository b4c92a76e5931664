"""How far the kernel that is being traced may be rewritten, and how far it has been."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto


class Mode(Enum):
    UNROLLED = auto()  # as scalars, wherever that is possible
    VMAPPED = auto()  # the fall-back, for a kernel whose scalars were found wrong
    REFERENCE = auto()  # plain JAX, one problem after another, to compare with


@dataclass
class Rewriting:
    mode: Mode
    has_unrolled: bool = False  # a function of the data has become scalars
    has_batch: bool = False  # the kernel's tables hold independent problems, one in each row


_current: ContextVar[Rewriting | None] = ContextVar("rewriting", default=None)


def current() -> Rewriting:
    return _current.get() or Rewriting(Mode.UNROLLED)


def may_unroll() -> bool:
    return current().mode is Mode.UNROLLED


@contextmanager
def traced_as(mode: Mode) -> Iterator[Rewriting]:
    """Trace in this `mode` inside the block, and record what is rewritten."""
    token = _current.set(record := Rewriting(mode))
    try:
        yield record
    finally:
        _current.reset(token)
