"""The command line's flags."""

import argparse
import ast
import contextlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from npivkit import __version__
from npivkit.cli import commands
from npivkit.cli.output import FORMATS, OVERLAYS
from npivkit.dose.api import COMPARISONS
from npivkit.dose.report.result import NULLS as DOSE_NULLS
from npivkit.kernel.errors import NpivError
from npivkit.methods import METHODS
from npivkit.procedures import defaults
from npivkit.questions.band import KINDS
from npivkit.questions.hypotheses import NULLS
from npivkit.simulation.designs import BATTERY_ROWS, DESIGNS

METHOD_HELP = " ".join(
    f"{name}: {(one.__doc__ or one.label or name).splitlines()[0]}" for name, one in METHODS.items()
)
RULE_HELP = "lepski or bayes; options alone, as in q=1, are lepski's"
COMPONENT_HELP = {
    "--basis": "the curve's functions; default bspline",
    "--instrument-basis": "by default the same, one order smoother",
    "--solver": "default tsls",
    "--bootstrap": "default gaussian",
}
VCOV_HELP = (
    "HC0 to HC3; CRV1; HAC:time=COLUMN,lags=N; or Conley:lat=COLUMN,lon=COLUMN,cutoff=KM, which "
    "also takes kernel=uniform"
)
START_HELP = "each unit's first treated period; not needed if the dose is zero until then"
BEND_HELP = "let each numeric control bend; by default a fit checks whether one needs to"
SENSITIVITY_HELP = (
    "allow the instrument a direct effect in this range; with no numbers, up to half of its "
    "reduced form"
)
WELFARE_HELP = "the keywords of Result.welfare, as in price=p,prices=(1,2),new_price=3,income=y"
REFERENCE_HELP = (
    "show the curve less its value here: numbers after any transform, as in 12 or 12,3; or the "
    "original columns, as in age=40,income=9000. Join a minus sign to the flag: --reference=-1,3"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Before Python 3.14, argparse takes -1e-4 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise NpivError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    try:
        return parser("+").parse_args(argv)
    except NpivError:
        # In `--cluster firm FORMULA FILE`, the flag takes one word.
        with contextlib.suppress(NpivError):
            return parser(1).parse_args(argv)
        raise


def parser(clusters: int | str = "+") -> argparse.ArgumentParser:
    top = _Parser(prog="npivkit", description="Nonparametric IV with uniform confidence bands.")
    top.add_argument("--version", action="version", version=f"npivkit {__version__}")
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], str]) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        sub.set_defaults(command=run)
        return sub

    demo = command(commands.demo)
    demo.add_argument(
        "--out", type=Path, default=Path("npivkit-demo"), metavar="DIR", help="for demo.png"
    )
    _compare_flags(command(commands.compare), clusters)
    _fit_flags(command(commands.fit), clusters)
    _dose_flags(command(commands.dose))
    command(commands.plugins)
    _simulate_flags(command(commands.simulate))
    _battery_flags(command(commands.battery))
    return top


def _compare_flags(compare: argparse.ArgumentParser, clusters: int | str) -> None:
    _data_flags(compare, clusters)
    _grid_flag(_model_flags(compare, rule_help="a rule of your own, as one more fit"))
    _output_flags(compare)


def _fit_flags(fit: argparse.ArgumentParser, clusters: int | str) -> None:
    add = _data_flags(fit, clusters).add_argument
    add("--by", metavar="COLUMN", help="fit each group, as of g or g^h, and compare with the first")

    model = _model_flags(fit)
    add = model.add_argument
    add("--method", choices=METHODS, help=METHOD_HELP)
    add("--dim", type=_sizes, metavar="J", help="fix J, or a size for each variable, as in 7,4")
    add("--instrument-dim", type=_sizes, metavar="K", help="fix K as well")
    _grid_flag(model)

    add = _output_flags(fit).add_argument
    add("--overlay", nargs="+", default=[], help=f"on the plot: {', '.join(OVERLAYS)}; or a rule")
    add("--test", nargs="+", action="extend", choices=NULLS, metavar="NULL", help=", ".join(NULLS))
    add("--sensitivity", nargs="*", type=float, metavar="LOW HIGH", help=SENSITIVITY_HELP)
    add("--instrument", metavar="NAME", help="for --sensitivity: of several, the one in doubt")
    add("--welfare", type=_options, metavar="OPTIONS", help=WELFARE_HELP)


def _dose_flags(dose: argparse.ArgumentParser) -> None:
    add = _file_flags(dose, "jobs ~ dose").add_argument
    add("--cluster", metavar="COLUMN", help="a grouping of the units")
    dose.set_defaults(scheduler=None)

    add = dose.add_argument_group("panel").add_argument
    add("--unit", required=True, metavar="COLUMN", help="such as county")
    add("--time", required=True, metavar="COLUMN", help="such as year")
    add("--start", metavar="COLUMN", help=START_HELP)
    add("--comparison", choices=COMPARISONS, help="the untreated units to use; default not_yet")
    add("--horizons", nargs="+", type=int, metavar="E", help="periods since the start, to average")
    add("--anticipation", type=int, metavar="N", help="periods in which units may react early")

    model = _model_flags(dose, components=("--basis", "--solver"), vcov_help="HC0 to HC3")
    model.add_argument("--dim", type=int, metavar="J", help="fix J")
    _grid_flag(model)
    tests = {"choices": DOSE_NULLS, "metavar": "NULL", "help": ", ".join(DOSE_NULLS)}
    _output_flags(dose).add_argument("--test", nargs="+", action="extend", **tests)


def _file_flags(command: argparse.ArgumentParser, example: str) -> Any:
    command.add_argument("formula", help=f'such as "{example}"; it is run as code')
    command.add_argument("file", type=Path, help="a data file, or a folder of Parquet files")

    group = command.add_argument_group("data")
    add = group.add_argument
    add("--query", metavar="EXPR", help='keep the rows where this code holds, as in "nkids == 1"')
    add("--table", "--sheet", metavar="NAME", help="the sheet or R object, if there are several")
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    add("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    add("--date", type=_date, action="append", metavar="COLUMN=FORMAT", help="as in d=%%d/%%m/%%Y")
    add("--controls", metavar="TERMS", help='exogenous terms, such as "age + C(state)"')
    add("--weights", metavar="COLUMN", help="each row's weight")
    add("--jobs", type=int, metavar="N", help="threads; by default every core")
    return group


def _data_flags(command: argparse.ArgumentParser, clusters: int | str) -> Any:
    group = _file_flags(command, "food ~ logexp | logwages")
    add = group.add_argument
    add("--bend-controls", action=argparse.BooleanOptionalAction, help=BEND_HELP)
    add("--cluster", nargs=clusters, metavar="COLUMN", help="one column, or two")
    add("--absorb", nargs="+", action="extend", metavar="COLUMN", help="fixed effects")
    add("--absorb-method", choices=["joint", "two_step"], help="default joint")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for Parquet data")
    return group


def _grid_flag(group: Any) -> None:
    shape = ("LOW", "HIGH", "POINTS")
    group.add_argument("--grid", nargs=3, type=float, metavar=shape, help="even, for one regressor")


def _output_flags(command: argparse.ArgumentParser) -> Any:
    group = command.add_argument_group("output")
    add = group.add_argument
    add("--alpha", type=float, default=0.05, help="0.05 gives 95%% bands")
    add("--kind", choices=KINDS, default="uniform", help="of the bands in --out and --json")
    add("--reference", type=_point, metavar="POINT", help=REFERENCE_HELP)
    add("--out", type=Path, metavar="DIR", help="write the summary, the bands and plots here")
    add("--format", nargs="+", default=["png"], choices=FORMATS, help="of the plots in --out")
    add("--tabulate", choices=["latex", "markdown"], help="print a table in place of the summary")
    add("--json", action="store_true", help="print the bands as JSON in place of the summary")
    return group


def _simulate_flags(simulate: argparse.ArgumentParser) -> None:
    add = simulate.add_argument
    add("design", help=f"{', '.join(DESIGNS)}; one of the battery; or MODULE:NAME for your own")
    add("--n", type=int, required=True, help="rows in each sample")
    add("--fixed-dims", type=int, nargs="*", metavar="J", help="dimensions to compare with")
    _study_flags(simulate)


def _battery_flags(battery: argparse.ArgumentParser) -> None:
    add = battery.add_argument
    settings = list(BATTERY_ROWS)
    add("--settings", nargs="+", choices=settings, metavar="NAME", help=", ".join(settings))
    add("--n", type=int, help="rows in each sample, in place of each setting's own")
    _study_flags(battery)


def _study_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--reps", type=int, required=True, help="replications")
    add("--jobs", type=int, metavar="N", help="processes; -1 uses every core")
    add("--json", action="store_true", help="print the results as JSON")
    _model_flags(command)


def _model_flags(
    command: argparse.ArgumentParser,
    rule_help: str = RULE_HELP,
    components: Sequence[str] = tuple(COMPONENT_HELP),
    vcov_help: str = VCOV_HELP,
) -> Any:
    group = command.add_argument_group(
        "model", "A component is NAME or NAME:OPTIONS, such as bspline:degree=2,knots=uniform."
    )
    for flag in components:
        group.add_argument(flag, type=_component, metavar="COMPONENT", help=COMPONENT_HELP[flag])
    group.add_argument("--selection", type=_rule, metavar="COMPONENT", help=rule_help)
    group.add_argument("--vcov", type=_component, help=vcov_help)
    group.add_argument("--draws", type=int, metavar="N", help="bootstrap draws (default 1000)")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="default 0")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar")
    return group


def _component(text: str) -> tuple[str, dict[str, Any]]:
    name, _, options = text.partition(":")
    return name, _options(options)


def _date(text: str) -> tuple[str, str]:
    name, equals, spelling = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"`{text}` is not of the form COLUMN=FORMAT")
    return name, spelling


def _sizes(text: str) -> list[int]:
    try:
        return [int(part) for part in text.strip("()").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"invalid int value, or list of them: {text!r}") from None


def _point(text: str) -> list[float] | dict[str, Any]:
    if "=" in text:
        return _options(text)
    try:
        return [float(part) for part in text.strip("()").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"`{text}` is neither numbers, as in 12 or 12,3, nor of the form COLUMN=VALUE"
        ) from None


def _rule(text: str) -> tuple[str, dict[str, Any]]:
    has_name = text and "=" not in text.partition(":")[0]
    return _component(text) if has_name else (defaults.RULE, _options(text))


def _options(text: str) -> dict[str, Any]:
    """`a=1,b=word,c=(0,1)` as a dict."""
    options = {}
    for pair in filter(None, re.split(r",\s*(?=\w+=)", text)):
        key, equals, value = pair.partition("=")
        if not equals:
            raise argparse.ArgumentTypeError(f"`{pair}` is not of the form option=value")
        try:
            options[key] = ast.literal_eval(value)
        except (SyntaxError, ValueError):
            options[key] = value
    return options
