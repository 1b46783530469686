"""Where the state is kept: in SQLite, or on etcd."""
