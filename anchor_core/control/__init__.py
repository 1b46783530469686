"""The controller's decisions, without I/O. Start at `controller.py`; `docs/architecture.md` has the map."""
