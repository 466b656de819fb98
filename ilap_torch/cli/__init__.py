"""The `ilap` command. Each subcommand's module is imported only when it runs, so help is instant."""

import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ilap_torch.cli._parser import parse
from ilap_torch.core.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    show_notes()
    try:
        status = import_module(f"ilap_torch.cli._{options.command}").execute(options)
        sys.stdout.flush()
        return status or 0
    except InputError as error:
        print(f"ilap: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Keep Python from trying again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def show_notes() -> None:
    """Send the package's log to standard error, which leaves standard output to results."""
    logger = logging.getLogger("ilap_torch")
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    logger.setLevel(logging.INFO)
    logger.propagate = False
