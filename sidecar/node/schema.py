"""Released names that are defined in sidecar.slim_protobuf."""

from sidecar.slim_protobuf import BYTES, FIXED32, UINT32, UINT64, Field, many, message

__all__ = ["BYTES", "FIXED32", "UINT32", "UINT64", "Field", "many", "message"]
