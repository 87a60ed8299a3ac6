"""Text, workbooks, numbers, dates and zones, whatever the kind of file."""
