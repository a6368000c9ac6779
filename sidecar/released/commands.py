"""The arguments that `commands.execute` took in earlier releases."""

from argparse import Namespace


def with_replay_defaults(arguments: Namespace) -> Namespace:
    defaults = {"at": None, "html": None, "markets": None, "fail_on_findings": False}
    return Namespace(**defaults | {"files": [getattr(arguments, "file", "-")]} | vars(arguments))
