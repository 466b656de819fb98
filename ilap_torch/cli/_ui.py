"""This module runs `ilap ui`."""

from argparse import Namespace

from ilap_torch.cli._serve import needing_the_extra


def execute(options: Namespace) -> None:
    with needing_the_extra():
        from ilap_torch.cli.page import serve_page

    serve_page(options.file and options.file.expanduser(), options.port, not options.no_browser)
