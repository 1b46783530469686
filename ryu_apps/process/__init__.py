"""The controller as a process: its framework, start, threads, logs and memory."""
