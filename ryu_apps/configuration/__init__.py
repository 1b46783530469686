"""The configuration file, and the settings that change while the controller runs."""
