"""The equipment, and the OpenFlow rules that it needs, as values."""
