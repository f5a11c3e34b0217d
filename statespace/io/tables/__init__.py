"""Tables, from text or a workbook to columns of numbers and times."""
