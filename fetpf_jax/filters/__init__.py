"""The public filter classes, which put settings around the algorithms."""
