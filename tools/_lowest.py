"""Print pip constraints that hold each runtime dependency at the lowest version that pyproject.toml allows.

`make test-lowest` runs this before anything is installed, so it uses only the standard library.
"""

import re
import tomllib
from pathlib import Path

_PROJECT = Path(__file__).resolve().parent.parent / "pyproject.toml"


def constraint(requirement: str) -> str:
    """Turn a requirement such as `aiohttp>=3.11,<4` into `aiohttp==3.11`."""
    found = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
    if found is None:
        raise SystemExit(f"The dependency '{requirement}' must begin with its lowest version, as in name>=1.2.")
    return f"{found[1]}=={found[2]}"


if __name__ == "__main__":
    print("\n".join(map(constraint, tomllib.loads(_PROJECT.read_text())["project"]["dependencies"])))
