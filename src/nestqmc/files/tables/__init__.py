"""Tables, from delimited text or a workbook, and the meaning of their columns."""
