"""From stored values to anomalies: fitting and removing means, seasonal cycles, trends and scales.

``terms`` chooses the functions of time to remove, and ``design`` holds their values. The first pass
gathers each cell's ``moments``, laid out as in ``normal_equations``. ``time_regression`` solves
those for the ``baseline``, which ``removal`` takes from the data in every later pass.
"""
