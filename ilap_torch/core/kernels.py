"""This module holds the one switch for the kernels: compiled stand-ins for operations that are also defined in torch.

They use SIMD vectors, and so Numba's internals. The solver's other loops need only what Numba documents.
"""

import logging
import os
from functools import cache
from importlib import import_module
from typing import Any

logger = logging.getLogger(__name__)


@cache
def kernels_in(module: str) -> Any:
    """Load a module of kernels. Return None if they are switched off or fail, so that the definitions are taken."""
    from numba import config

    if os.environ.get("ILAP_KERNELS") == "0" or getattr(config, "DISABLE_JIT", False):
        return None
    try:
        return import_module(module)
    # A change in Numba's internals may show as any error.
    except Exception as error:
        reason = str(error).partition("\n")[0]
        logger.warning("%s does not compile with this Numba, so its slower definitions are used: %s", module, reason)
        return None
