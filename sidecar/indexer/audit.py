"""A released name."""

from sidecar.released.audits import BookAudit

__all__ = ["BookAudit"]
