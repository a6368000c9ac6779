"""The evidence behind each signal: kept, folded and stored."""
