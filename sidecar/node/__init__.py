"""The full node's gRPC stream: wire format, state and client."""
