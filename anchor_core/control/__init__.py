"""The controller's state machine. Events and the time come in, commands go out."""
