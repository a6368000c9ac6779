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
from sidecar.config import _help, values
from sidecar.config.load import _idle_settings, load, shown_value, unknown_variables
from sidecar.config.settings import _DEMO_DEFAULTS, OPTIONS, ConfigError, flag
from sidecar.text import printable, suggestion

_RULES = ("stall_after", "grace_blocks", "stale_after", "resync_after", "lag_blocks", "phantom_after", "max_orders")
_AUDITS = ("node_audit_rate", "indexer_audit_rate")
_LOGGING = ("log_format", "log_level")
_SERVING = ("listen", "web_config_file", "data_dir", "flight_memory", "flight_disk", "flight_interval")
_COMMANDS = {  # what each does, and the settings that it takes as flags
    "run": ("Watch a node, an Indexer or both, and serve the metrics, the API and the status page.", tuple(OPTIONS)),
    "demo": (
        "Do the same as run, against a simulated node and Indexer that suffer faults on a schedule.",
        (*_SERVING, *_RULES, *_AUDITS, "markets", "indexer_batched", *_LOGGING),
    ),
    "replay": ("Report what went wrong in recordings or logs.", (*_RULES, "markets", *_LOGGING)),
    "record": ("Save what the live sources send to a file, for replay.", tuple(OPTIONS)),
    "check": ("Validate the settings, try each source once, and say how to mend what is wrong.", tuple(OPTIONS)),
}
_ABOUT = (
    "Watches the order books of a dYdX v4 full node or Indexer, and reports when they are crossed, stale or wrong. "
    "To see it work without a node, run the demo command."
)
_ABOUT_SETTINGS = (
    "You can also give a setting as a variable, such as BOOK_SIDECAR_STALL_AFTER, or as a key in the --config file, "
    "such as stall_after. A flag takes precedence over a variable, and a variable over the file."
)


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
            hint = " To watch them all, give one flag with commas between them." * (self.dest == "markets")
            warning = f"{option} is given more than once: {shown} is dropped, and the last value is used.{hint}"
            namespace.dropped = [*getattr(namespace, "dropped", ()), warning]
        setattr(namespace, self.dest, value)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the parser of the whole command line, and the parser of each command."""
    parser = argparse.ArgumentParser(prog="book-sidecar", description=_ABOUT, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"book-sidecar {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: subparsers.add_parser(name, help=summary, description=summary, epilog=_ABOUT_SETTINGS, allow_abbrev=False)
        for name, (summary, _) in _COMMANDS.items()
    }
    _add_replay_flags(commands["replay"])
    commands["record"].add_argument("file", metavar="FILE", type=Path, help="The file to write.")
    commands["record"].add_argument("--force", action="store_true", help="Overwrite the file if it exists.")
    for name in ("record", "demo"):
        commands[name].add_argument(
            "--duration", action=_Last, type=_duration, help="Stop after this long. Without it, Ctrl-C stops it."
        )
    commands["check"].add_argument(
        "--offline", action="store_true", help="Only validate the settings, and connect to nothing."
    )
    for name, (_, settings) in _COMMANDS.items():
        _add_settings(commands[name], settings, _DEMO_DEFAULTS if name == "demo" else {})
    return parser, commands


def _add_settings(command: argparse.ArgumentParser, settings: Sequence[str], own_defaults: dict[str, str]) -> None:
    command.add_argument("--config", action=_Last, metavar="FILE", help="A YAML file of settings.")
    for title, descriptions in _help.SECTIONS.items():
        section = command.add_argument_group(title)
        for name in (name for name in descriptions if name in settings):
            option = OPTIONS[name]
            default = own_defaults.get(name, option.default)
            help = descriptions[name] + (f" (default: {default})" if default else "")
            may_stand_alone: dict[str, Any] = {"nargs": "?", "const": "true"} if option.parse is values.boolean else {}
            section.add_argument(flag(name), action=_Last, metavar=option.metavar, help=help, **may_stand_alone)


def _add_replay_flags(replay: argparse.ArgumentParser) -> None:
    replay.add_argument(
        "files", metavar="FILE", nargs="+", help="Recordings, logs or directories of them. Give - for standard input."
    )
    replay.add_argument(
        "--at",
        action=_Last,
        metavar="TIME",
        help="Stop at this moment. Give a date and time, a time such as 20:26:41, or +90s from the start.",
    )
    replay.add_argument(
        "--html", action=_Last, metavar="OUT", type=Path, help="Also write a web page with charts and the books."
    )
    replay.add_argument("--fail-on-findings", action="store_true", help="Exit with 3 if anything went wrong.")
    output = replay.add_mutually_exclusive_group()
    for name, form in (("metrics", "in Prometheus's text format"), ("books", "as JSON"), ("incidents", "as JSON")):
        help = f"Print the final {name} {form}, instead of the report."
        output.add_argument(f"--{name}", dest="output", action="store_const", const=name, help=help)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser, commands = _parsers()
    arguments, extra = parser.parse_known_args(argv)
    while extra and arguments.command == "replay" and not extra[0].startswith("-"):  # a file after a flag
        arguments.files.append(extra.pop(0))
    if extra and not extra[0].startswith("-"):
        raise ConfigError('there is one argument too many. Quote a value that has spaces: --markets "0, 1"')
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
