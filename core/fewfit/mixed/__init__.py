"""A generalised linear mixed model, as lme4 fits it. It gives groups' effects, and the summary.

    η = Xβ + Zu + Wb + offset + noise

β are the fixed effects, u the effects of the groups' levels, and b each task's random intercept and
slopes. `equations` solves for β and u, `reml` estimates the variances on a sample, and `levels`
joins the result to a method's fit. The package needs SciPy, so it is imported only when it is used.
"""
