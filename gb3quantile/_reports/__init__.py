"""Reports out: tables that print as text, show as HTML and convert to frames."""
