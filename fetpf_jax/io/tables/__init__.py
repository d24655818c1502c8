"""Any table of a user's, as named columns.

pandas and xarray are slow to import, so they are imported where they are used.
"""
