"""Turn a mesh and a medium into  M du/dt + K u = 0.  Start at ``operators``.

``meshed_medium`` says what a medium must supply, and ``assembly`` turns that into matrices on a
``space``. ``sinks`` reads the flux from them.
"""
