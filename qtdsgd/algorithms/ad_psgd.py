"""AD-PSGD (Lian et al., 2018)."""

from qtdsgd.algorithms.async_dsgd import AsyncDsgd


class AdPsgd(AsyncDsgd):
    """x_i, x_j ← (x_i + x_j)/2 with a random neighbour j, then x_i ← x_i − α·g_i.

    g_i is taken at the model that node i held when its cycle began.
    """

    pairwise = True
