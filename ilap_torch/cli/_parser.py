"""This module holds the arguments and help of every command."""

import re
import shlex
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from ilap_torch import __version__

_CITATION = """\
Implements Erginbas, Phade and Ramchandran, "Interactive Learning with Pricing for
Optimal and Stable Allocations in Markets", arXiv:2212.06891."""

_RUN_HELP = """\
groups:
{groups}

common keys:
  rounds, instances, rank, noise, warm_start, seed, solver, dataset.path,
  trainer.accelerator, out (the run's folder), resume (a run's folder)

examples:
  ilap run experiment=synthetic_static algorithm=cx_bayes out=runs/first
  ilap run -m experiment=synthetic_dynamic algorithm=cx_ilap,cucb seed=0,1
  ilap run resume=runs/first rounds=800
  ilap run algorithm=lr_ilap --cfg job"""

_TABLES = (
    "Tables are CSV, TSV, ::, JSON Lines, Parquet or xlsx, plain or compressed.\n@FILE reads arguments from a file."
)
_TERM_TABLES = {
    "capacity": "ITEM,CAPACITY",
    "demand": "USER,DEMAND",
    "minimum": "ITEM,MINIMUM",
    "eligible": "USER,ITEM",
    "exclude": "USER,ITEM",
    "pinned": "USER,ITEM",
    "previous": "USER,ITEM",
    "bound": "LABEL,BOUND",
}
_FEATURE_TABLES = {"feature": "ITEM,X,...", "user-feature": "USER,X,..."}


def build_parser(exit_on_error: bool = True) -> ArgumentParser:
    """The manual's reference of the commands is made from this too."""
    shared: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "exit_on_error": exit_on_error}
    parser = ArgumentParser(
        prog="ilap",
        description="Allocate and price scarce items while learning what users like.",
        epilog=_CITATION,
        **shared,
    )
    parser.add_argument("--version", action="version", version=f"ilap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("run", "Simulate a market, or sweep over settings.", _run),
        ("report", "Make figures, tables and report.html from runs.", _report),
        ("ui", "Open a page on which to read a sheet, allocate and download the result.", _ui),
        ("offer", "Print the next offers for a real market, as CSV: user,item,price.", _offer),
        ("solve", "Print the best allocation for stated values, as CSV: user,item,price.", _solve),
        ("evaluate", "Measure how well a model predicts held-out feedback, as JSON.", _evaluate),
        ("backtest", "Estimate what the offers would have earned, from a log with propensities, as JSON.", _backtest),
        ("serve", "Make offers over HTTP, and learn while serving.", _serve),
        ("inspect", "Show how a ratings file is read, as JSON.", _inspect),
        ("doctor", "Check a device against the CPU, with every policy and a large market.", _device),
    ):
        add_arguments(commands.add_parser(name, help=summary, description=summary, **shared))
    return parser


def parse(arguments: Sequence[str]) -> Namespace:
    parser = build_parser()
    options, rest = parser.parse_known_args(_expanded(arguments, parser))
    if options.command == "run":
        # Overrides may stand on both sides of a flag.
        options.overrides += [word for word in rest if not word.startswith("-")]
        rest = [word for word in rest if word.startswith("-")]
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return options


def _expanded(arguments: Sequence[str], parser: ArgumentParser) -> list[str]:
    """Replace each @FILE by the arguments in it, which may have quotes and comments, and stand on any lines."""
    expanded: list[str] = []
    for word in arguments:
        # A table may itself have such a name, and so may a flag's value.
        is_value = bool(expanded) and expanded[-1].startswith("--") and not Path(word[1:]).is_file()
        if len(word) < 2 or word[0] != "@" or is_value or Path(word).exists():
            expanded.append(word)
            continue
        try:
            content = Path(word[1:]).expanduser().read_bytes()
            if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
                encoding = "utf-16"
            else:
                encoding = "utf-8-sig"
            text = content.decode(encoding)
            words = shlex.shlex(re.sub(r"(?m)(^|\s)#.*|\\\s*$", " ", text), posix=True)
            # Backslashes are Windows's, and apostrophes those of names.
            words.whitespace_split = True
            words.escape = ""
            words.commenters = ""
            words.quotes = '"'
            expanded += words
        except (OSError, ValueError) as error:
            parser.error(f"cannot read the arguments in {word[1:]}: {getattr(error, 'strerror', None) or error}")
    return expanded


def _number_or_file(text: str) -> float | Path:
    try:
        if Path(text).is_file():
            return Path(text)
        return float(text)
    except ValueError:
        return Path(text)


def _run(parser: ArgumentParser) -> None:
    lines = []
    for group in ("experiment", "algorithm", "dataset", "market", "pricing", "preset", "launcher", "sweeper"):
        names = sorted(Path(file.name).stem for file in (files("ilap_torch.conf") / group).iterdir())
        lines.append(f"  {group:<11}{' '.join(names)}")
    parser.epilog = _RUN_HELP.format(groups="\n".join(lines))
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("-m", "--multirun", action="store_true", help="one run for each combination of values")
    parser.add_argument("-c", "--cfg", choices=("job", "hydra", "all"), help="print the config and stop")
    parser.add_argument("--resolve", action="store_true", help="with --cfg, fill in the interpolations")
    parser.add_argument("-cd", "--config-dir", metavar="DIR", help="a folder of your own config groups")
    parser.add_argument("-cn", "--config-name", metavar="NAME", help="a main config of your own, in place of `config`")
    parser.add_argument("-cp", "--config-path", metavar="DIR", help="a folder that is searched before the package's")
    parser.add_argument("-p", "--package", metavar="KEY", help="with --cfg, print only this section")
    topics = "all", "config", "defaults", "defaults-tree", "plugins", "searchpath"
    parser.add_argument("-i", "--info", nargs="?", const="all", choices=topics, help="print what Hydra knows and stop")
    parser.add_argument("--hydra-help", action="store_true", help="print Hydra's own help and stop")


def _report(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="all the runs below this folder are used")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: DIR/report)")


def _offer(parser: ArgumentParser) -> None:
    parser.epilog = f"{_TABLES}\nPrices are in the units of the rewards. Notes go to standard error."
    add = parser.add_argument
    add("file", type=Path, metavar="FEEDBACK", help="user, item, reward (or price and bought), and perhaps a time")
    _terms(parser)
    _outputs(parser)
    add("--no-repeats", action="store_true", help="offer no pair that has feedback")
    objective = "revenue: one price for each item, for the greatest takings. It needs purchases (default: welfare)"
    add("--objective", choices=("welfare", "revenue"), default="welfare", help=objective)
    randomise = "this share of the users get a seat by lot, and a column propensity gives its chance"
    add("--randomise", type=float, default=0, metavar="SHARE", help=randomise)
    add("--pricing", choices=("paper", "equilibrium", "risk"), help="default: the algorithm's own")
    _learning(parser)
    _reading(parser, _TERM_TABLES | _FEATURE_TABLES)


def _solve(parser: ArgumentParser) -> None:
    parser.epilog = f"{_TABLES}\nA pair with no value is not eligible. Ties go by --seed. Notes go to standard error."
    parser.add_argument("file", type=Path, metavar="VALUES", help="a table of user, item, value, or of ranked choices")
    _terms(parser)
    _outputs(parser)
    parser.add_argument("--unlisted", type=float, metavar="X", help="a pair with no value is eligible, and worth this")
    add = parser.add_argument_group("places that go by who comes first, with no prices").add_argument
    add("--order", metavar="COLUMN|lottery", help="users pick in turn, the lowest number first")
    add(
        "--item-ranks",
        type=Path,
        metavar="FILE",
        help="item, user, rank; the result is the users' best stable matching",
    )
    _seed_and_device(parser)
    _reading(parser, _TERM_TABLES | {"item-rank": "ITEM,USER,RANK"})


def _evaluate(parser: ArgumentParser) -> None:
    parser.epilog = f"{_TABLES}\nThis measures prediction, and not what is gained by acting on it."
    add = parser.add_argument
    add("file", type=Path, metavar="FEEDBACK", help="a table of user, item, reward, and perhaps a time")
    add("--holdout", type=float, default=0.2, metavar="SHARE", help="of the rewards, to predict (default: 0.2)")
    add("--split", choices=("time", "random"), help="default: time, if the log has times")
    _learning(parser)
    _reading(parser, _FEATURE_TABLES)


def _backtest(parser: ArgumentParser) -> None:
    parser.epilog = f"{_TABLES}\nOne part of the log teaches, and another judges. Rows with no propensity only teach."
    add = parser.add_argument
    add("file", type=Path, metavar="LOG", help="a table of user, item, reward, propensity, and perhaps a time")
    add("--uniform", action="store_true", help="every row's item was drawn at random, each with the same chance")
    add("--report", type=Path, metavar="FILE.html", help="write a page with the estimate and a calibration plot")
    _terms(parser)
    add("--no-repeats", action="store_true", help="offer no pair that has feedback")
    _learning(parser)
    _reading(parser, _TERM_TABLES | _FEATURE_TABLES)
    parser.set_defaults(details=False, output=None)


def _serve(parser: ArgumentParser) -> None:
    parser.epilog = (
        "With ILAP_TOKEN set, every request but /health needs it as a bearer token.\n"
        "The database keeps --objective and --max-reward, so they hold until others are given."
    )
    add = parser.add_argument
    add("--database", metavar="FILE|URL", help="for SQLite, or postgresql://... (default: ILAP_DATABASE, or ilap.db)")
    add("--host", default="127.0.0.1", metavar="ADDRESS", help="any but loopback needs a token (default: 127.0.0.1)")
    add("--port", type=int, default=8000, metavar="N", help="0 takes any that is free (default: 8000)")
    add("--allow-host", action="append", default=[], metavar="NAME", help="a name that the Host header may have")
    add("--workers", type=int, default=1, metavar="N", help="processes that answer; 0 only learns (default: 1)")
    add("--hold", type=float, default=600, metavar="S", help="seconds for which an offer holds its seat (default: 600)")
    add("--objective", choices=("welfare", "revenue"), help="revenue needs --max-reward (default: welfare)")
    add("--max-reward", type=float, metavar="X", help="the top of the scale (default: the largest usual reward)")
    add("--randomise", type=float, default=0, metavar="SHARE", help="of the requests get a seat by lot (default: 0)")


def _ui(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, nargs="?", metavar="FILE", help="a sheet to start with")
    add("--port", type=int, default=0, metavar="N", help="on 127.0.0.1 (default: any that is free)")
    add("--no-browser", action="store_true", help="only print the page's address")


def _outputs(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--details", action="store_true", help="add the columns expected and deviation")
    add("--report", type=Path, metavar="FILE.html", help="write a page about this round")
    add("--output", type=Path, metavar="FILE", help="write .csv, or .xlsx with sheets by user, by item and by period")


def _terms(parser: ArgumentParser) -> None:
    add = parser.add_argument
    counts: dict[str, Any] = {"type": _number_or_file, "metavar": "FILE|N"}
    add("--capacities", required=True, help="item, capacity; items left out get 0. Or one for all", **counts)
    add("--demands", help="user, demand; users left out get 0. Or one for all (default: 1)", **counts)
    add("--minimums", help="item, the least to give out. Or one for all. Default: any beside the capacities", **counts)
    fill = "meet as much demand as possible, and only then maximise welfare. Default: for ranked choices in `solve`"
    add("--fill", action=BooleanOptionalAction, help=fill)
    add("--eligible", type=Path, metavar="FILE", help="user, item; a user who is listed may have only those items")
    add("--exclude", type=Path, metavar="FILE", help="user, item; pairs that must not be allocated")
    add = parser.add_argument_group(
        "rules",
        "KEYS: one or two of user, item and the columns of the demands and capacities tables.\n"
        "BOUND: a number, such a column, or a file of labels and numbers. COLUMN: of the demands or the form.",
    ).add_argument
    for flag, example in (("--at-most", "user,day=1"), ("--at-least", "user=2")):
        add(flag, action="append", default=[], metavar="KEYS=BOUND", help=f"pairs in each group, as in {example}")
    add("--pinned", type=Path, metavar="FILE", help="user, item; pairs that must be allocated")
    add("--weights", metavar="COLUMN", help="priorities: each user's values count so many times")
    add("--previous", type=Path, metavar="FILE", help="an earlier output, of which as much is kept as can be")
    add("--change-cost", type=float, default=0, metavar="X", help="of dropping each earlier pair (default: 0)")
    add("--fair", action="store_true", help="as --fill, and then make the worst place as good as it can be")
    add("--closable", action="store_true", help="an item gets its minimum, or nobody")
    add("--sizes", metavar="COLUMN", help="the seats that each user takes")
    add("--together", metavar="COLUMN", help="users who share a label get the same items")
    add("--time-limit", type=float, default=60, metavar="S", help="for rules that are no network (default: 60)")


def _learning(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--features", type=Path, metavar="FILE", help="item, then numbers, categories or dates")
    add("--user-features", type=Path, metavar="FILE", help="the same for users")
    add("--algorithm", default="bayes", metavar="NAME", help="default: bayes")
    add("--likelihood", choices=("auto", "real", "binary", "amount"), help="the kind of rewards (default: auto)")
    add("--rank", type=int, metavar="R", help="default: 20, or less in a small market")
    add("--noise", type=float, metavar="SD", help="the deviation of a reward (default: estimated)")
    add("--max-reward", type=float, metavar="X", help="the top of the scale (default: the largest usual reward)")
    _seed_and_device(parser)


def _seed_and_device(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    _device(parser)


def _inspect(parser: ArgumentParser) -> None:
    parser.epilog = f"{_TABLES}\nNotes on what was detected go to standard error."
    parser.add_argument("file", type=Path, metavar="FILE", help="a table of user, item, reward, or a MovieLens folder")
    parser.add_argument("--rows", action="store_true", help="print the ratings as they were read, as CSV")
    parser.add_argument("--capacities", type=_number_or_file, metavar="FILE", help="a table of the items, as evidence")
    _reading(parser, {"capacity": _TERM_TABLES["capacity"]})


def _device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", metavar="D", help="auto, cpu, cuda, cuda:K or mps")


def _reading(parser: ArgumentParser, other_tables: dict[str, str]) -> None:
    add = parser.add_argument_group("the sheet's layout", "What is left out is proposed from the sheet.").add_argument
    add("--header-rows", metavar="ROWS", help="as the spreadsheet numbers them: 2, 1-3 or none. Several are joined")
    add("--data-rows", metavar="ROWS", help="such as 4-60, or 4- for all from there on")
    add("--row-names", choices=("yes", "no"), help="whether the header leaves out the first column, as R's does")
    add("--transpose", action="store_true", help="there is a row for each item, and a column for each user")
    shapes = "long", "wide", "choices"
    add("--layout", dest="shape", choices=shapes, help="a row for each pair, or for a user's ratings or choices")
    add(
        "--role",
        action="append",
        default=[],
        metavar="COLUMN=ROLE",
        help="for a header, a letter or a range such as D:H: user, item, value, choice, time, price, bought, "
        "propensity or ignore. Several users' columns are joined",
    )
    add("--list-separator", metavar="TEXT", help="what divides the items in one cell; \\n is a line break")
    add("--value", type=float, metavar="X", help="each row of a table with no values is worth this")
    add("--scale", metavar="SCALE", help="numbers, ranks (1 is the best), ticks, or words as in good=2,bad=0")
    add("--points", metavar="X,X,...", help="what each rank is worth, from the first")
    add("--missing", metavar="X", help="a value that stands for no rating, such as 0 or 99")
    add("--periods", choices=("yes", "no"), help="whether sets of columns are periods, with one item in each")
    add("--answers", choices=("last", "all", "apart"), help="which of a user's rows count; apart makes each a user")
    add("--dates", choices=("day-first", "month-first"), help="how to read dates such as 03/04/2026")
    add("--columns", metavar="USER,ITEM,REWARD", help="the columns' names, or their positions from 1")
    for table, columns in other_tables.items():
        add(f"--{table}-columns", metavar=columns, help=f"the same for the {table} table")
        add(f"--{table}-sheet", help=SUPPRESS)
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1251")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in numbers such as 1,250")
    add("--delimiter", metavar="CHAR", help="what splits the columns")
    add("--sheet", metavar="NAME", help="the sheet of a workbook; also --capacity-sheet and the like")
