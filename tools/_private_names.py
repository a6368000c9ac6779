"""Fail if the package has gained a public Python name since the last release: python -m tools._private_names

A public name has to keep working once it has been released, so a new one is private unless a user needs it. A name is
private if it begins with an underscore, or if the module or class that holds it does.
"""

import sys
from collections.abc import Collection, Iterator

import griffe

from tools._last_release import LAST_RELEASE

NEEDED_BY_USERS = {
    # Each field of Settings is also the name of a flag, a variable and a YAML key.
    "sidecar.config.settings.Settings.indexer_rest",
    "sidecar.config.settings.Settings.indexer_proxy",
    "sidecar.config.settings.Settings.indexer_ca_file",
    # This is a key in the recording format.
    "sidecar.events.Markets.settled",
    # The fields of a NamedTuple cannot begin with an underscore.
    "sidecar.node.layouts.Step.takers",
    "sidecar.node.layouts.Step.is_check",
}

Named = griffe.Object | griffe.Alias


def added_names(released: Named, current: Named) -> Iterator[str]:
    """Yield the path of each public name in a module or class that its released version lacked."""
    before = released.all_members
    for name, member in current.all_members.items():
        if name.startswith("_"):
            continue
        if name not in before:
            if member.is_alias and member.inherited:
                yield member.canonical_path  # so that a name is given once, however many classes inherit it
            elif not member.is_alias or member.is_exported:  # to import a name is not to offer it
                yield f"{released.path}.{name}"
        elif _has_members_of_its_own(before[name]) and (definition := _definition_of(member)) is not None:
            yield from added_names(before[name], definition)


def _has_members_of_its_own(released: Named) -> bool:
    """A module or class that was only imported is compared in the place where it was defined."""
    return not released.is_alias and (released.is_module or released.is_class)


def _definition_of(member: Named) -> griffe.Object | None:
    """A released class may have moved, and be an import now. griffe can follow that only within the package."""
    try:
        return member.final_target if isinstance(member, griffe.Alias) else member
    except griffe.AliasResolutionError:
        return None


def complaints(released: Named, current: Named, exceptions: Collection[str]) -> list[str]:
    added = set(added_names(released, current))
    return [
        *(
            f"{name} is new and public. Begin it with an underscore, or add it to NEEDED_BY_USERS if users need it."
            for name in sorted(added.difference(exceptions))
        ),
        *(
            f"{name} is not a new public name, so take it out of NEEDED_BY_USERS."
            for name in sorted(set(exceptions) - added)
        ),
    ]


def main() -> int:
    released = griffe.load_git("sidecar", ref=LAST_RELEASE)
    found = complaints(released, griffe.load("sidecar", search_paths=["."]), NEEDED_BY_USERS)
    for complaint in found:
        print(complaint)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
