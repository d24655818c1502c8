"""Figures. They need no display, and change no setting of matplotlib."""
