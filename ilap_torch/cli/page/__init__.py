"""This package holds the page of `ilap ui`. It needs the extra `serve`.

The browser holds the files and the choices, and sends them with each request, so the server keeps nothing. `_command`
turns them into the arguments of `ilap inspect` or `ilap solve`, and the commands' own code does the rest.
"""

from ilap_torch.cli.page._app import serve_page

__all__ = ["serve_page"]
