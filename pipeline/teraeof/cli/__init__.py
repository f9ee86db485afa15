"""The ``teraeof`` command and its job files.

``main`` parses a command line (``parser``) or a job file (``jobs``) into ``Settings``, and calls
the handler that ``commands`` lists for the command.
"""
