"""The `dask-schatten` command. Each subcommand is one file, and imports what is slow only when it runs."""

from __future__ import annotations

import importlib
import os
import signal
import threading
import warnings
from typing import Any

import click

from .._base.errors import SchattenError
from .._base.version import __version__
from .printing import say

_COMMANDS = ("approximate", "certify", "convert", "demo", "export", "info", "plan", "stop")


class _Terminated(KeyboardInterrupt):
    """SIGTERM unwinds as Ctrl-C does, so that the work is cancelled and cleaned up."""


def _terminate(*_: Any) -> None:
    raise _Terminated


class _Commands(click.Group):
    """Turns every expected failure into one line and an exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(importlib.import_module(f".{name}", __name__), name) if name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        on_main_thread = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGTERM, _terminate) if on_main_thread else None
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: say("Warning", message)
                return super().invoke(ctx)
        except click.UsageError as error:
            command = error.ctx.command_path if error.ctx else ctx.command_path
            say("Error", f"{error.format_message()} See '{command} --help'.")
            ctx.exit(2)
        except (BrokenPipeError, click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except (SchattenError, OSError) as error:
            say("Error", error)
            ctx.exit(1)
        except KeyboardInterrupt as error:
            again = "; --resume goes on from the last finished pass"
            waiting = ctx.invoked_subcommand in ("info", "stop")
            what = "no longer waiting for the job" if waiting else "the work was cancelled"
            say("Stopped", what + again * (ctx.invoked_subcommand == "approximate"))
            ctx.exit(143 if isinstance(error, _Terminated) else 130)
        except Exception as error:
            if os.environ.get("DASK_SCHATTEN_TRACEBACK"):
                raise
            say("Error", f"{type(error).__name__}: {error}; set DASK_SCHATTEN_TRACEBACK=1 to see where")
            ctx.exit(1)
        finally:
            if previous is not None:
                signal.signal(signal.SIGTERM, previous)


@click.group(cls=_Commands)
@click.version_option(__version__, prog_name="dask-schatten")
def main() -> None:
    """Best rank-k approximation of matrices too big for memory, in any Schatten norm, on Dask.

    Exit codes: 0 done, 1 failed, 2 wrong usage, 3 a result was written but did not converge.
    """
