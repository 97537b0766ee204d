"""Progress on standard error: a bar on a terminal, plain log lines elsewhere, nothing for short steps."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from pmucal_gpu.common.progress import Progress

if TYPE_CHECKING:
    import rich.progress

_QUIET_S = 1.0
_LOG_EVERY_S = 5.0


@contextmanager
def shown_progress() -> Iterator[Progress]:
    with ExitStack() as stack:
        yield _Display(stack)


class _Display:
    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._step = ""
        self._began = self._next_line = 0.0
        self._done_at_start = 0
        self._bar: rich.progress.Progress | None = None

    def __call__(self, step: str, done: int, total: int) -> None:
        now = time.monotonic()
        if step != self._step:
            self._step, self._began, self._done_at_start = step, now, done
            self._next_line = now + _QUIET_S
        elapsed, gained = now - self._began, done - self._done_at_start
        if elapsed < _QUIET_S or gained <= 0:
            return
        left = f"{timedelta(seconds=round(elapsed * (total - done) / gained))} left"
        if sys.stderr.isatty():
            bar = self._bar = self._bar or self._start_bar()
            bar.update(bar.task_ids[0], description=step, completed=done, total=total, left=left)
        elif now >= self._next_line:
            self._next_line = now + _LOG_EVERY_S
            print(f"{step}: {done:,} of {total:,} ({done / total:.0%}), {left}", file=sys.stderr, flush=True)

    def _start_bar(self) -> "rich.progress.Progress":
        from rich import console, progress

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task(self._step, left="")
        return self._stack.enter_context(bar)
