"""`ilap serve`."""

from argparse import Namespace

from ilap_torch.core.errors import InputError


def execute(options: Namespace) -> None:
    try:
        from ilap_torch.service import Settings, serve
    except ModuleNotFoundError as error:
        raise InputError(
            f'The service needs {error.name}, from the extra `serve`. Run pip install "path/to/clone[serve]".'
        ) from None

    settings = Settings(
        database=options.database or Settings().database,
        hold=options.hold,
        randomise=options.randomise,
        objective=options.objective,
        max_reward=options.max_reward,
        hosts=tuple(options.allow_host),
    )
    serve(settings, options.host, options.port, options.workers)
