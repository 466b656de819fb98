"""Compile every launch that the kernels' trials make, for GPUs that need not be here. It prints a line for each.

Triton cannot compile in a process in which it interprets, so this is a program of its own.
"""

import sys
from functools import partial
from unittest import mock

import torch
from triton.backends.compiler import GPUTarget
from triton.runtime import driver

from ilap_torch.simulation import fused_functions


def compile_only(name, kernel, grid, arguments, constants):
    compiled = kernel.warmup(*arguments, grid=(grid,), **constants)
    assert compiled.asm["cubin"] and "tf32" not in compiled.asm["ptx"]
    print(name, kernel.__name__, compiled.metadata.target.arch, compiled.metadata.shared)


def both(function, *arguments):
    assert function.kernel(*arguments) is not NotImplemented
    return function.definition(*arguments)


def main(architecture, *widths):
    stand_in = mock.Mock(get_current_device=lambda: 0, get_current_stream=lambda _: 0)
    stand_in.get_current_target.return_value = GPUTarget("cuda", architecture, 32)
    driver.set_active(stand_in)
    for function in fused_functions():
        with mock.patch("ilap_torch.core.launching._run", partial(compile_only, function.name)):
            for width in widths:
                function.trial(partial(both, function), torch.device("cpu"), 40, width)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
