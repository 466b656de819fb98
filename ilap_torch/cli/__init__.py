"""This package holds the `ilap` command. Each subcommand's module is imported only when it runs, so help is instant."""

import errno
import gc
import logging
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from ilap_torch.cli._parser import parse
from ilap_torch.core.errors import InputError, LostProcessError
from ilap_torch.core.memory import prefer_huge_pages
from ilap_torch.core.signals import handling, leave


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    options = parse(arguments)
    prefer_huge_pages()
    try:
        # As process 1 of a container, a program ignores the signals that it has no handler for.
        with handling(leave, [signal.SIGTERM]), load("ilap_torch.cli._processes").joined(options) as shards:
            options.shards = shards
            show_notes(shards.is_first)
            status = load(f"ilap_torch.cli._{options.command}").execute(options)
        sys.stdout.flush()
        return status or 0
    except (InputError, LostProcessError) as error:
        print(f"ilap: error: {error}{_proposal(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has seen enough, as `head` does.
        _drop_output()
        return 141
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise
        print(f"ilap: error: Could not write the result: {error.strerror}.", file=sys.stderr)
        _drop_output()
        return 1


def _proposal(error: Exception) -> str:
    """If the error is a doubt about a sheet, return the top of its grid with the best proposal."""
    table = getattr(error, "table", None)
    if table is None:
        return ""
    flags = shlex.join(table.layout.flags(table.layout.stated()))
    preview = load("ilap_torch.cli._preview").drawn(table)
    return f"\n\n{preview}\n\nThese flags state the reading above. Change any that is wrong:\n  {flags}"


def _drop_output() -> None:
    """Keep Python from trying again at exit to write what is left."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def load(name: str) -> ModuleType:
    """Import a module. The libraries' objects live on, so searching them for garbage would only waste seconds."""
    if name not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return import_module(name)


def show_notes(is_first: bool) -> None:
    """Send the package's log to standard error, which leaves standard output to results. One process speaks for all."""
    logger = logging.getLogger("ilap_torch")
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    logger.setLevel(logging.INFO if is_first else logging.ERROR)
    logger.propagate = False
