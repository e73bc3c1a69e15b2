"""How the use cases store things: audited transactions, records, documents, emails and the life of an analysis."""
