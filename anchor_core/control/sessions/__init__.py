"""Owns each session: its rules, its copies on the UPFs, its relocation and its usage."""
