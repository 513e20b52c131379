"""From CVXPY and torch to arrays. No other package touches CVXPY's or CvxpyLayer's internals."""
