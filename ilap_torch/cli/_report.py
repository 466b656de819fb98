"""This module runs `ilap report`."""

from argparse import Namespace

from ilap_torch.report import write_report


def execute(options: Namespace) -> None:
    print(write_report(options.folder, options.out or options.folder / "report"))
