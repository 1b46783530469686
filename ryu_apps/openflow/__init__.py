"""OpenFlow 1.3: rules to bytes and back, and the connection to each switch."""
