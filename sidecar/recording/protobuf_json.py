"""Released names that are defined in sidecar.capture.protobuf_json."""

from sidecar.capture.protobuf_json import has_partial_snapshots, to_wire

__all__ = ["has_partial_snapshots", "to_wire"]
