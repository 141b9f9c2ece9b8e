"""How well a fit is determined: profiles, posteriors and bands."""
