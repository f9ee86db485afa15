"""When each sample is. Nothing outside this package computes with dates.

``axis.TimeAxis`` is the one type that answers such questions, and ``reading`` makes it when the
data are opened: from the stamps (``labels``, ``time_units``), their ``bounds``, and the starts and
leads of ``forecasts``. ``periods``, ``annual_cycle``, ``strides``, ``pairing``, ``shifting`` and
``joining`` each hold one longer calculation on such axes.
"""
