"""A direct effect of W: Y = h(X) + gamma W + U, after Conley, Hansen and Rossi (2012).

refits     the fit of Y - gamma W, at any gamma
union      bands and intervals that hold for every gamma in a range
breakdown  the nearest gamma at which a finding no longer holds
"""
