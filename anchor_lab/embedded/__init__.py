"""Switches and anchors that need no root. They speak real OpenFlow and PFCP on loopback, and carry no traffic."""
