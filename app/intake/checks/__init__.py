"""Edit checks across records: errors that block a batch, and warnings that become queries to the sites."""
