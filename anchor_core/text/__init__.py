"""Text that people write and read: its encoding, its fields, and what is safe to print."""
