"""The lab: emulation on Mininet, the stand-ins for a core's parts, and the fault simulation."""
