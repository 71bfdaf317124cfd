"""The formula language: from a part's text or list of columns to the terms that it asks for."""
