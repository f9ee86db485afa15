"""Figures and the HTML report. Matplotlib and Cartopy are imported only when something is drawn."""
