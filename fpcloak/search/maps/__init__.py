"""Fit the values of smooth maps of D and U, beside a fit's ordinary keys.

``search`` climbs ln L less a penalty on roughness. Each of its steps starts from a ``parabola`` of
ln L, in which ``weights`` chooses the penalty on held-out data and ``posterior`` finds the errors.
"""
