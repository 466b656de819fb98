"""This module runs `ilap serve`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from ilap_torch.core.errors import InputError


@contextmanager
def needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        cure = 'Run pip install "path/to/clone[serve]"'
        raise InputError(f"This command needs {error.name}, from the extra `serve`. {cure}.") from None


def execute(options: Namespace) -> None:
    with needing_the_extra():
        from ilap_torch.service import Settings, serve

    settings = Settings(
        database=options.database or Settings().database,
        hold=options.hold,
        randomise=options.randomise,
        objective=options.objective,
        max_reward=options.max_reward,
        hosts=tuple(options.allow_host),
    )
    serve(settings, options.host, options.port, options.workers)
