"""Bids and results as the XML documents of IEC 62325-451. See docs/reference/documents.md."""
