"""The controller: adapters between anchor_core and OpenFlow, PFCP, REST, orchestrators and the store."""
