"""PFCP (3GPP TS 29.244) without a socket."""
