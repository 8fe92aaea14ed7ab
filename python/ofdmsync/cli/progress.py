"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int | None, unit: str, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how much is done. Without tqdm there is no bar."""
    try:
        from tqdm import tqdm
    except ImportError:
        yield lambda done: None
        return
    pause = 0.5 if sys.stderr.isatty() else 5.0  # a log keeps every update
    with tqdm(
        total=total, unit=f" {unit}", unit_scale=True, delay=0.5, mininterval=pause, leave=False, disable=not shown
    ) as bar:

        def advance_to(done: int) -> None:
            bar.update(done - bar.n)

        yield advance_to


@contextmanager
def reading_progress(total: int | None, shown: bool = True) -> Iterator[Callable[[Sized], None]]:
    """Yield a function that takes each piece of a recording. It draws a bar on a terminal."""
    done = 0
    with progress_bar(total, "samples", shown and sys.stderr.isatty()) as advance_to:

        def take(piece: Sized) -> None:
            nonlocal done
            done += len(piece)
            advance_to(done)

        yield take
