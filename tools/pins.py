"""The image's pinned dependencies, from what is installed here: python -m tools.pins > requirements.txt"""

from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

_UNUSED = {"grpcio-tools"}  # v4-proto depends on the protobuf compiler, which nothing uses at run time


def needed(name: str = "dydx-book-sidecar") -> set[str]:
    """Everything that a distribution needs at run time, however indirectly."""
    requirements = map(Requirement, metadata.requires(name) or ())
    direct = {canonicalize_name(each.name) for each in requirements if not each.marker or each.marker.evaluate()}
    return {found for each in direct - _UNUSED for found in (each, *needed(each))}


if __name__ == "__main__":
    print("# What the image installs, with --no-deps. `make pins` rewrites this from .venv.")
    print("\n".join(f"{name}=={metadata.version(name)}" for name in sorted(needed())))
