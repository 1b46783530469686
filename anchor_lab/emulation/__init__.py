"""One emulation: Mininet, a private Open vSwitch, the controller, and the probes that judge them."""
