"""Illustrative costs of a harm-reduction programme. The prices are made up, and are not policy advice."""


def cost(p):
    """Each lever grows dearer as it reaches people who are harder to reach."""
    less_sharing = (246.22 - p.sharing_rate) / 100
    more_cleaning = (p.cleaning - 0.64) / 0.1
    more_exchange = (p.needle_exchange - 15.53) / 100
    return 100 * less_sharing**2 + 15 * more_cleaning**2 + 15 * more_exchange + 10 * more_exchange**2
