"""A study's progress on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[int], None]


@contextmanager
def show_progress(done: int, total: int, wanted: bool | None) -> Iterator[Advance]:
    """Yields a function to call with each batch of finished replicates.

    A terminal gets a bar unless `wanted` is False. Anything else gets a line for each tenth of
    the study, and only if `wanted` is True.
    """
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (is_terminal if wanted is None else wanted):
        yield lambda _count: None
    elif is_terminal:
        with _bar(done, total) as advance:
            yield advance
    else:
        yield _lines(done, total)


@contextmanager
def _bar(done: int, total: int) -> Iterator[Advance]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,} of {task.total:,} data sets"),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        refresh_per_second=4,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        study = bar.add_task("", total=total, completed=done)
        yield lambda count: bar.advance(study, count)


def _lines(done: int, total: int) -> Advance:
    def report() -> None:
        print(f"{done:,} of {total:,} data sets ({100 * done // total}%)", file=sys.stderr)

    def advance(count: int) -> None:
        nonlocal done
        before, done = done, done + count
        if 10 * done // total > 10 * before // total:
            report()

    report()
    return advance
