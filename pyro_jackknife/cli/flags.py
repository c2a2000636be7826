"""The command's flags."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

from .._io.tables.cells import Limits
from .choices import METHODS, MODELS

_CHOICES = (*sorted(map(str, METHODS)), "svi", "nuts")


def _within(kind: type, low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not between {low:g} and {high:g}")
        return value

    return number


def _parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(
        prog="pyro-jackknife",
        description="States, parameters and noise from a model and noisy time series.",
    )
    fit = whole.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a model to each series in a file",
        epilog="Exit codes: 0, success; 2, bad input; 3, some series could not be fitted; 130, "
        "interrupted.",
    )
    add = fit.add_argument
    add("file", nargs="?", help="text, a workbook or Parquet; it is only ever read as data")
    add(
        "--model",
        required=True,
        nargs="+",
        action="extend",
        help=f"{', '.join(MODELS)}; or file.py:Class, which runs the code in that file. "
        "Nothing else runs your code. Several are ranked",
    )
    add(
        "--blank",
        nargs="?",
        const="estimate",
        metavar="VALUE",
        help="a growth curve's background, estimated unless a value is given (default: estimated "
        "for the wells of a plate, and otherwise 0)",
    )
    add(
        "--period",
        type=float,
        nargs="+",
        metavar="STEPS",
        help="for structural models: each season's length",
    )
    add("--harmonics", type=int, nargs="+", metavar="COUNT", help="of each (default: up to 12)")
    add(
        "--transition-interval",
        type=float,
        metavar="TIME",
        help="the time that a structural model's step takes (default: a row, or the dates' gap)",
    )
    add(
        "--noise",
        choices=("additive", "proportional", "combined"),
        help="for compartments (default: additive)",
    )
    add(
        "--random",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="fit a population, in which these unknowns vary; --method ekf adds process noise",
    )
    add(
        "--covariates",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL[=NAME]",
        help="columns that set a number of the model for each series",
    )
    add(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="fix unknowns; a vector is 1,2,3",
    )
    add(
        "--prior",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=LAW",
        help="for --method bayes, svi or nuts: a prior, such as 'rate=LogNormal(0,1)'",
    )
    add(
        "--method",
        default="jackknife",
        choices=_CHOICES,
        metavar="NAME",
        help=f"{', '.join(_CHOICES)} (default: jackknife)",
    )
    add(
        "--gate",
        type=_within(float, 1, math.inf),
        metavar="SD",
        help="skip a reading that is so many standard deviations from its prediction, such as 4",
    )
    add(
        "--seed",
        type=_within(int, -(2**63), 2**64 - 1),
        default=0,
        help="for methods that draw random numbers (default: 0)",
    )
    add(
        "--by",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="give estimates for each condition, from its replicates",
    )
    add(
        "--control",
        nargs="+",
        action="extend",
        default=[],
        metavar="[LABEL=]VALUE",
        help="the condition that others are compared with (default: the first)",
    )
    add("--out", type=Path, metavar="DIR", help="write estimates.csv, states.csv and figures here")
    add("--json", action="store_true", help="print JSON in place of the table")
    add(
        "--device",
        metavar="NAME",
        nargs="+",
        help="compute on these, such as cuda or cuda:0 cuda:1",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler; `local` starts one")
    add(
        "--chunk-size",
        type=_within(int, 1, 2**62),
        default=None,
        metavar="N",
        help="series fitted at a time (default: 256, or 65,536 on a device)",
    )
    add = fit.add_argument_group("reading the file").add_argument
    add(
        "--time",
        nargs="+",
        metavar="COL",
        help="the time, or a date and a time (default: the column named so, or the first)",
    )
    add(
        "--observe",
        nargs="+",
        action="extend",
        metavar="COL",
        help="the outputs; for a model with one, each is a series",
    )
    add("--group", nargs="+", metavar="COL", help="for long form: the columns that name a series")
    add("--labels", metavar="FILE", help="each series' conditions: a table, or maps of the plate")
    add("--window", type=float, nargs=2, metavar=("FROM", "TO"), help="fit only these times")
    add(
        "--inputs",
        nargs="+",
        action="extend",
        metavar="COL",
        help="the known inputs (default: the model's names for them)",
    )
    add(
        "--missing",
        nargs="+",
        action="extend",
        metavar="VALUE",
        help="further markers of a missing reading, such as -200",
    )
    add(
        "--time-unit",
        metavar="UNIT",
        help="second, minute, hour, day, week or year, for dates and durations",
    )
    add("--day-first", action="store_true", default=None, help="03/04 is the third of April")
    add(
        "--month-first",
        action="store_false",
        default=None,
        dest="day_first",
        help="03/04 is the fourth of March",
    )
    add("--decimal", metavar="MARK", help="the decimal mark: a point or a comma")
    add(
        "--across",
        action=argparse.BooleanOptionalAction,
        help="whether time runs across the columns",
    )
    add("--table", help="which of several stacked tables, by number or title")
    add("--sheet", help="which sheet of a workbook")
    add(
        "--header-line",
        type=_within(int, 0, 2**62),
        metavar="N",
        help="the line that names the columns, or 0",
    )
    add("--separator", help="the character between cells, or `tab`")
    add("--encoding", help="the text's encoding")
    for flag, default in (
        ("file-mb", Limits.megabytes),
        ("columns", Limits.columns),
        ("unpacked-mb", Limits.unpacked_megabytes),
    ):
        add(
            f"--max-{flag}",
            type=_within(float, 0, math.inf),
            default=default,
            metavar="N",
            help=f"refuse a larger file (default: {default})",
        )
    return whole


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    args = (parser := _parser()).parse_args(argv)
    if args.file is None:  # it came straight after a flag that takes several values
        lists = [v for v in (args.model, args.group, args.by) if v and len(v) > 1]
        lists.sort(key=lambda v: not Path(v[-1]).is_file())
        if not lists:
            parser.error("name the file to fit")
        args.file = lists[0].pop()
    return args
