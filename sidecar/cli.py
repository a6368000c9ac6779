"""The command line: what it accepts, and how each outcome becomes an exit code."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sidecar import __version__, logs
from sidecar.config import values
from sidecar.config.load import _idle_settings, load, shown_value, unknown_variables
from sidecar.config.settings import OPTIONS, ConfigError, flag
from sidecar.text import printable, suggestion

_RULES = ("stall_after", "grace_blocks", "stale_after", "resync_after", "lag_blocks", "phantom_after", "max_orders")
_AUDITS = ("node_audit_rate", "indexer_audit_rate")
_LOGGING = ("log_format", "log_level")
_SERVING = ("listen", "web_config_file", "data_dir", "flight_memory", "flight_disk", "flight_interval")
_COMMANDS = {
    "run": ("watch a node, an Indexer or both, and serve metrics", tuple(OPTIONS)),
    "demo": (
        "run against a simulated node and Indexer, with faults on a schedule",
        (*_SERVING, *_RULES, *_AUDITS, "markets", "indexer_batched", *_LOGGING),
    ),
    "replay": ("put recordings through the engine and report what went wrong", (*_RULES, "markets", *_LOGGING)),
    "record": ("save the live sources to a file for replay", tuple(OPTIONS)),
    "check": ("validate the configuration and try each source once", tuple(OPTIONS)),
}


def _duration(text: str) -> float:
    try:
        return values.duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"'{printable(text, 40)}' is {error}") from None


class _Last(argparse.Action):
    """The last of a repeated flag wins, and the others are remembered so that a warning can name them."""

    def __call__(self, parser: object, namespace: argparse.Namespace, value: Any, option: str | None = None) -> None:
        before = getattr(namespace, self.dest)
        if before not in (None, value):
            shown = shown_value(self.dest, str(before))
            hint = " Name them all in one, with commas." * (self.dest == "markets")
            warning = f"{option} is given more than once: {shown} is dropped, and the last stands.{hint}"
            namespace.dropped = [*getattr(namespace, "dropped", ()), warning]
        setattr(namespace, self.dest, value)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The whole one, and each command's."""
    parser = argparse.ArgumentParser(
        prog="book-sidecar", description="Order book monitor for dYdX v4.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"book-sidecar {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, (summary, settings) in _COMMANDS.items():
        command = commands[name] = subparsers.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog="Each setting can also be a variable (BOOK_SIDECAR_STALL_AFTER) or a YAML key (stall_after).",
            allow_abbrev=False,
        )
        group = command.add_argument_group("settings")
        group.add_argument("--config", action=_Last, metavar="FILE", help="a YAML file of settings")
        for setting in settings:
            option = OPTIONS[setting]
            help = option.help + (f" (default: {option.default})" if option.default else "")
            if option.parse is values.boolean:
                group.add_argument(
                    flag(setting), action=_Last, metavar=option.metavar, help=help, nargs="?", const="true"
                )
            else:
                group.add_argument(flag(setting), action=_Last, metavar=option.metavar, help=help)

    replay = commands["replay"]
    replay.add_argument("files", metavar="FILE", nargs="+", help="recordings, logs or directories; - is standard input")
    replay.add_argument("--at", action=_Last, metavar="TIME", help="stop then: a date and time, 20:26:41, or +90s")
    replay.add_argument(
        "--html", action=_Last, metavar="OUT", type=Path, help="also write a page with charts and ladders"
    )
    replay.add_argument("--fail-on-findings", action="store_true", help="exit 3 if anything went wrong")
    output = replay.add_mutually_exclusive_group()
    for name, what in (("metrics", "exposition"), ("books", "books as JSON"), ("incidents", "incidents as JSON")):
        output.add_argument(
            f"--{name}", dest="output", action="store_const", const=name, help=f"print the final {what}"
        )
    commands["record"].add_argument("file", metavar="FILE", type=Path, help="the file to write")
    commands["record"].add_argument("--force", action="store_true", help="overwrite the file if it exists")
    for name in ("record", "demo"):
        commands[name].add_argument(
            "--duration", action=_Last, type=_duration, help="stop after this long (default: at Ctrl-C)"
        )
    commands["check"].add_argument("--offline", action="store_true", help="validate the configuration only")
    return parser, commands


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser, commands = _parsers()
    arguments, extra = parser.parse_known_args(argv)
    while extra and arguments.command == "replay" and not extra[0].startswith("-"):  # a file after a flag
        arguments.files.append(extra.pop(0))
    if extra and not extra[0].startswith("-"):
        raise ConfigError('there is an argument too many. Quote a value that has spaces: --markets "0, 1"')
    if extra:
        wrong = extra[0].partition("=")[0]  # never its value, which may be a token
        own = ["--help", *re.findall(r"--[a-z-]+", commands[arguments.command].format_usage())]
        raise ConfigError(f"{arguments.command} has no flag {printable(wrong, 60)}.{suggestion(wrong, own)}")
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = _parse(argv)
        if arguments.command in ("run", "demo"):  # they answer SIGHUP with a log line, once they have started
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
        settings = load(vars(arguments), os.environ)
        logs.configure(settings.log_format, settings.log_level, settings.secrets())
        idle = _idle_settings(settings) if "indexer" in arguments else []  # replay and demo take no sources
        for warning in (*getattr(arguments, "dropped", ()), *unknown_variables(os.environ), *idle):
            logs.log.warning("%s", warning)
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its own log lines are neither JSON nor rate-limited
        # Here, so that --help and a typo do not wait for grpc and aiohttp, and a replay does not hold them.
        if arguments.command == "replay":
            from sidecar import replaying

            return replaying.run(arguments, settings)
        from sidecar import commands

        return commands.execute(arguments, settings)
    except ConfigError as error:
        print(f"book-sidecar: {printable(str(error), 2000)}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # replay | head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 1
