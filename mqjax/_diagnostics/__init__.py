"""Standard errors, scores, goodness of fit and cross-validation. Nothing here knows how a fit is solved."""
