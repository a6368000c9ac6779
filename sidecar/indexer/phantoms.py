"""A released name."""

from sidecar.released.audits import Phantoms

__all__ = ["Phantoms"]
