"""The `jaxspc` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import gc
import importlib
import itertools
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

import jaxspc
from jaxspc.cli import options
from jaxspc.core import suggestion

COMMANDS = {
    "design": "find the chart that detects a range of shifts soonest",
    "calibrate": "solve for the field that gives an in-control run length",
    "arl": "print a chart's average run length against shift",
    "run-length": "print the distribution of a chart's run length",
    "simulate": "estimate the average run length of any chart by simulation",
    "sweep": "compute any of these over a grid, here or on a cluster",
    "economic": "find the sample size, interval and limits that cost least",
    "monitor": "run a chart over a file of measurements and give a verdict",
    "estimated": "allow for a target and sigma that come from a baseline",
}


class _Parser(argparse.ArgumentParser):
    """This is a parser whose errors are one line, and suggest the word that was probably meant."""

    def error(self, message: str) -> NoReturn:
        if wrong := re.fullmatch(r"(.*invalid choice: '(.*?)').* \(choose from (.*)\)", message):
            choices = wrong[3].replace("'", "").split(", ")
            message = f"{wrong[1]}{suggestion(wrong[2], choices)}; choose from {', '.join(choices)}"
        self.exit(2, f"{self.prog}: error: {message}\n")

    def require_known_flags(self, words: Sequence[str]) -> None:
        """Report a misspelt flag, where argparse would report the intended one as missing."""
        known = self._option_string_actions
        for word in itertools.takewhile(lambda word: word not in ("--", "-h", "--help"), words):
            flag = word.partition("=")[0]
            if re.fullmatch(r"--?[^\W\d][\w-]*", flag) and flag not in known and " " not in word:
                hint = suggestion(flag, (name for name in known if name != "-h"))
                self.error(f"unrecognized arguments: {flag}{hint}")


def _attach_negative_values(words: Sequence[str]) -> list[str]:
    """Join negative values to their flags, as argparse would take `-1,0` for a flag."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _name_run_counts(words: list[str]) -> list[str]:
    """Turn `--runs 1000` into `--simulate 1000`; with single digits `--runs` lists rules."""
    if words[:1] not in (["simulate"], ["calibrate"], ["design"]):
        return words
    return [
        "--simulate"
        if word == "--runs" and re.fullmatch(r"\d\d+", following)
        else re.sub(r"^--runs(?==\d\d+$)", "--simulate", word)
        for word, following in zip(words, [*words[1:], ""], strict=True)
    ]


def _parsed(words: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="jaxspc", description=jaxspc.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxspc {jaxspc.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if words[:1] == [name]:
            module = importlib.import_module(f"jaxspc.cli.{name.replace('-', '_')}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print one JSON object")
            options.add_field_flags(command)
            command.set_defaults(run=module.run)
            command.require_known_flags(words[1:])
    return parser.parse_args(words)


def _in_flags(error: Exception, command: str) -> str:
    """Return the message on one line, with advice to simulate put in the command's flags."""
    cures = {
        "calibrate": "add --seed 0 to simulate",
        "design": "add --seed 0 to simulate",
        "run-length": "use --no-exact --simulate RUNS",
    }
    cure = cures.get(command, "use jaxspc simulate")
    return re.sub(r"use simulate\b.*", cure, " ".join(str(error).split()))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 2 for input that was refused."""
    words = _name_run_counts(_attach_negative_values(sys.argv[1:] if argv is None else argv))
    arguments = _parsed(words)
    if argv is None:
        # What has been imported stays to the end, so the collector need not keep walking it.
        gc.freeze()
    try:
        status = arguments.run(arguments) or 0
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, ImportError) as error:
        print(f"jaxspc {words[0]}: error: {_in_flags(error, words[0])}", file=sys.stderr)
        return 2
