"""Which nodes belong to the cluster, which are connected, and which are well."""
