"""Every diagnostic, with the wording of its notes. `catalogue.py` says which report shows which."""
